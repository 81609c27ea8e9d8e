"""The method: explore, fit, integrate, check, and again if need be."""

from functools import partial

from torchmis.bayes.checks.doubt import Doubt, serious
from torchmis.bayes.checks.review import check, learn
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.searches import explore
from torchmis.bayes.explore.tempering import TEMPERING
from torchmis.bayes.fit.proposal import Proposal
from torchmis.bayes.fit.stages import fit
from torchmis.bayes.integrate.rounds import Estimate, integrate
from torchmis.bayes.model.model import Model
from torchmis.bayes.modes import find_modes
from torchmis.bayes.report import report
from torchmis.results.result import Result

_ATTEMPTS = 4
_HARD_SHAPE = 20.0  # the variance of a weight at which the summits are plainly not the whole story


def solve(model: Model, exploration: Exploration) -> Result:
    """The evidence, from an exploration that may have only just begun."""
    step, earlier = model.ledger.step, None
    for attempt in range(1, _ATTEMPTS + 1):
        exploration = explore(model, exploration)
        proposal = step(f"fit {attempt}", partial(fit, model, exploration, earlier))
        if _needs_tempering(model, exploration, proposal):
            exploration = explore(model, exploration._replace(wanted=(TEMPERING.name,)))
            proposal = step(f"refit {attempt}", partial(fit, model, exploration, proposal))
        estimate = integrate(model, proposal, f"estimate {attempt}", attempt < _ATTEMPTS)
        doubts = step(f"checks {attempt}", partial(check, model, exploration, estimate))
        if attempt == _ATTEMPTS or not _worth_another(model, estimate, doubts):
            break
        exploration, earlier = step(
            f"leads {attempt}", partial(learn, model, exploration, estimate, doubts)
        )
    modes = step("modes", partial(find_modes, model, exploration, estimate))
    return report(model, exploration, estimate, doubts, modes)


def _needs_tempering(model: Model, exploration: Exploration, proposal: Proposal) -> bool:
    untried = TEMPERING.name not in exploration.done and not exploration.stalls
    return untried and proposal.variance > _HARD_SHAPE and model.dim <= 20


def _worth_another(model: Model, estimate: Estimate, doubts: tuple[Doubt, ...]) -> bool:
    """Whether something is wrong that a refit might cure, with enough of the limits left for it."""
    ledger, result = model.ledger, estimate.result
    wrong = bool(serious(doubts)) or estimate.gave_up or not result.reliable
    curable = len(estimate.sample.x) > 0 and ledger.usage.rounding < model.tolerance
    left = min(ledger.calls_left(), ledger.calls_in_time())
    return wrong and curable and left > ledger.usage.calls
