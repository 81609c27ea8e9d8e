"""The method: explore, fit, integrate, check, and again if need be."""

import itertools
import math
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
    ledger, step, earlier, failures = model.ledger, model.ledger.step, None, 0
    first, known = ledger.run.processes.first, -math.inf
    for attempt in itertools.count(1):
        exploration = explore(model, exploration)
        proposal = step(f"fit {attempt}", partial(fit, model, exploration, earlier))
        if first(partial(_needs_tempering, model, exploration, proposal)):
            exploration = explore(model, exploration._replace(wanted=(TEMPERING.name,)))
            proposal = step(f"refit {attempt}", partial(fit, model, exploration, proposal))
        # An attempt that starts from far heavier summits is a new beginning.
        failures = 0 if exploration.laplace_log_z > known + 1 else failures
        failures, known = (
            failures + (not exploration.unfinished),
            max(known, exploration.laplace_log_z),
        )
        again, is_last = f"attempt {attempt + 1}", failures >= _ATTEMPTS
        has_room = first(partial(_has_room, model))
        settled = ledger.has(again) or (bool(exploration.unfinished) and has_room)
        estimate = integrate(model, proposal, f"estimate of fit {attempt}", not is_last, settled)
        name = f"{attempt}, of {estimate.num_draws} draws"
        doubts = step(f"checks {name}", partial(check, model, exploration, estimate))
        worth = partial(_worth_another, model, exploration, estimate, doubts)
        if is_last or not ledger.decide(again, worth):
            break
        leads = partial(learn, model, exploration, estimate, doubts)
        exploration, earlier = step(f"leads {attempt}", leads)
    modes = step(f"modes {name}", partial(find_modes, model, exploration, estimate))
    ledger.close()
    return report(model, exploration, estimate, doubts, modes)


def _needs_tempering(model: Model, exploration: Exploration, proposal: Proposal) -> bool:
    untried = TEMPERING.name not in exploration.done and not exploration.stalls
    return untried and proposal.variance > _HARD_SHAPE and model.dim <= 20


def _worth_another(
    model: Model, exploration: Exploration, estimate: Estimate, doubts: tuple[Doubt, ...]
) -> bool:
    """Whether something is wrong that another attempt might cure, with room for one."""
    wrong = bool(serious(doubts)) or estimate.gave_up or not estimate.result.reliable
    curable = len(estimate.sample.x) > 0 and model.ledger.usage.rounding < model.tolerance
    return ((wrong and curable) or bool(exploration.unfinished)) and _has_room(model)


def _has_room(model: Model) -> bool:
    ledger = model.ledger
    return ledger.allowance() > ledger.usage.calls
