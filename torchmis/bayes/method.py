"""The method: explore, fit, integrate, check, and again if need be."""

import itertools
import math
from functools import partial
from typing import NamedTuple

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
_TEMPERED_DIMENSIONS = 20  # beyond which tempering costs more than the stages of a fit


class _Failures(NamedTuple):
    """The attempts that had all the searching they asked for."""

    attempts: int = 0
    heaviest: float = -math.inf  # the log-mass of the best summits so far

    def after(self, exploration: Exploration) -> "_Failures":
        """With one more attempt. One that starts from far heavier summits is a new beginning."""
        log_mass = exploration.laplace_log_z
        earlier = 0 if log_mass > self.heaviest + 1 else self.attempts
        return _Failures(earlier + (not exploration.unfinished), max(self.heaviest, log_mass))


def solve(model: Model, exploration: Exploration) -> Result:
    """The evidence, from an exploration that may have only just begun."""
    ledger, earlier, failures = model.ledger, None, _Failures()
    for attempt in itertools.count(1):
        exploration, proposal = _explore_and_fit(model, exploration, earlier, attempt)
        failures = failures.after(exploration)
        is_last = failures.attempts >= _ATTEMPTS
        estimate = _integrate(model, exploration, proposal, attempt, is_last)
        name = f"{attempt}, of {estimate.num_draws} draws"
        doubts = ledger.step(f"checks {name}", partial(check, model, exploration, estimate))
        found = (model, exploration, estimate, doubts)
        if is_last or not ledger.decide(f"attempt {attempt + 1}", partial(_worth_another, *found)):
            break
        exploration, earlier = ledger.step(f"leads {attempt}", partial(learn, *found))
    modes = ledger.step(f"modes {name}", partial(find_modes, model, exploration, estimate))
    ledger.close()
    return report(*found, modes)


def _explore_and_fit(
    model: Model, exploration: Exploration, earlier: Proposal | None, attempt: int
) -> tuple[Exploration, Proposal]:
    ledger, exploration = model.ledger, explore(model, exploration)
    proposal = ledger.step(f"fit {attempt}", partial(fit, model, exploration, earlier))
    if ledger.run.processes.first(partial(_needs_tempering, model, exploration, proposal)):
        exploration = explore(model, exploration._replace(wanted=(TEMPERING.name,)))
        proposal = ledger.step(f"refit {attempt}", partial(fit, model, exploration, proposal))
    return exploration, proposal


def _integrate(
    model: Model, exploration: Exploration, proposal: Proposal, attempt: int, is_last: bool
) -> Estimate:
    """An estimate that another attempt is sure to replace gets no further rounds."""
    has_room = model.ledger.run.processes.first(partial(_has_room, model))
    will_search = bool(exploration.unfinished) and has_room
    settled = model.ledger.has(f"attempt {attempt + 1}") or will_search
    return integrate(model, proposal, f"estimate of fit {attempt}", not is_last, settled)


def _needs_tempering(model: Model, exploration: Exploration, proposal: Proposal) -> bool:
    untried = TEMPERING.name not in exploration.done and not exploration.stalls
    return untried and proposal.variance > _HARD_SHAPE and model.dim <= _TEMPERED_DIMENSIONS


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
