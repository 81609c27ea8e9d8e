"""The method: explore, fit, integrate, check, and again if need be."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchmis.bayes.answer.modes import Modes, find_modes
from torchmis.bayes.answer.report import report
from torchmis.bayes.checks.doubt import Doubt, serious
from torchmis.bayes.checks.review import check, learn
from torchmis.bayes.explore.climbs import CLIMBS, stuck
from torchmis.bayes.explore.exploration import TEMPERING, Exploration
from torchmis.bayes.explore.prior_draws import begin, with_traits
from torchmis.bayes.explore.scans import SCANS
from torchmis.bayes.explore.searches import explore
from torchmis.bayes.fit.history import History
from torchmis.bayes.fit.proposal import Proposal
from torchmis.bayes.fit.stages import fit
from torchmis.bayes.fit.tempering import temper
from torchmis.bayes.integrate.rounds import Estimate, integrate
from torchmis.bayes.latent.marginal import Marginal
from torchmis.bayes.latent.plan import Plan
from torchmis.bayes.latent.structure import LARGE, find_structure
from torchmis.bayes.migration import Earlier, Start, stored_result, warm_start
from torchmis.bayes.model.model import Model
from torchmis.bayes.priors.space import Space
from torchmis.results.result import Result

_ATTEMPTS = 4
_HARD_SHAPE = 20.0  # the variance of a weight at which the summits are plainly not the whole story
_TEMPERED_DIMENSIONS = 32  # beyond which tempering costs more than climbs and the stages of a fit


class _Failures(NamedTuple):
    """The attempts that had all the searching they asked for."""

    attempts: int = 0
    heaviest: float = -math.inf  # the log-mass of the best summits so far
    variance: float = math.inf  # of a weight, under the best pool so far

    def after(self, exploration: Exploration, proposal: Proposal) -> "_Failures":
        """With one more attempt. One that has mended much is a new beginning."""
        log_mass = exploration.laplace_log_z
        is_mended = log_mass > self.heaviest + 1 or proposal.variance < self.variance / 2
        attempts = (0 if is_mended else self.attempts) + (not exploration.unfinished)
        return _Failures(
            attempts, max(self.heaviest, log_mass), min(self.variance, proposal.variance)
        )


def solve(
    model: Model, name: str, start: Callable[[], Start], unrepaired: Callable[[], Space]
) -> Result:
    """The evidence, from a first step of this name, or from a checkpoint of an earlier version."""
    if (earlier := Earlier.of(model, unrepaired)) is not None:
        if not model.ledger.has(name) and (result := stored_result(model, earlier)) is not None:
            return result
        start = partial(warm_start, model, earlier, start)
    traits, exploration = model.ledger.step(name, start)
    model = with_traits(model, traits)
    structure = find_structure(model, exploration)
    if isinstance(structure, Plan):
        return _over_shared(Marginal.over(model, structure))
    if structure is not None and model.dim > LARGE:
        return _from_the_prior(model, structure)
    estimate, stalls, doubts, modes = _attempts(model, exploration)
    return report(estimate.pool.model, estimate.result, stalls, doubts, modes)


def _over_shared(marginal: Marginal) -> Result:
    """The same steps for a hierarchy's shared values. The latent ones are drawn with them."""
    ledger, plan = marginal.ledger, marginal.plan
    ledger.price, ledger.run.checkpoint.scope = plan.price, "shared values: "
    traits, exploration = ledger.step("draws of the shared values", partial(begin, marginal))
    exploration = exploration._replace(done=(CLIMBS.name,) * (not plan.holds_afar))
    estimate, stalls, doubts, modes = _attempts(with_traits(marginal, traits), exploration)
    result = report(marginal.whole, estimate.result, plan.stalls + stalls, doubts, modes)
    return dataclasses.replace(
        result, structure="; ".join(filter(None, (str(marginal), result.structure)))
    )


def _from_the_prior(model: Model, stall: str) -> Result:
    """A flagged result at once, where the searches would need d × d matrices and have no room."""
    proposal = Proposal(model.plain, model.floor, (), model.traits.spread.new_ones(1))
    estimate = integrate(model, proposal, "estimate from the prior", False, settled=True)
    model.ledger.close()
    return report(
        model, estimate.result, (stall,), (), Modes(proposal.shares[:0], proposal.shares[:0])
    )


def _attempts(
    model: Model, exploration: Exploration
) -> tuple[Estimate, tuple[str, ...], tuple[Doubt, ...], Modes]:
    ledger, history, earlier, failures = model.ledger, None, None, _Failures()
    for attempt in itertools.count(1):
        exploration, history = _explore(model, exploration, history)
        exploration, history, proposal = _fit(model, exploration, history, earlier, attempt)
        failures = failures.after(exploration, proposal)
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
    return estimate, exploration.stalls + stuck(model, exploration), doubts, modes


def _explore(
    model: Model, exploration: Exploration, history: History | None
) -> tuple[Exploration, History | None]:
    """Without gradients rounds are cheaper than climbs, so they go first and the searches audit."""
    dear_climbs = not model.traits.differentiable and model.dim <= _TEMPERED_DIMENSIONS
    if (
        dear_climbs and exploration.is_unvisited and not exploration.done
    ) or TEMPERING in exploration.wanted:
        exploration, history = _temper(model, exploration)
    exploration = explore(model, exploration)
    if exploration.is_unvisited and (exploration.summits_mislead or exploration.summits.abound):
        exploration, history = _temper(model, exploration)
    return exploration, history


def _fit(
    model: Model,
    exploration: Exploration,
    history: History | None,
    earlier: Proposal | None,
    attempt: int,
) -> tuple[Exploration, History, Proposal]:
    step = model.ledger.step
    proposal, history = step(f"fit {attempt}", partial(fit, model, exploration, history, earlier))
    if exploration.is_tempered or exploration.stalls or not len(exploration.draws.x):
        return exploration, history, proposal
    # A shape that the summits did not foretell calls for a closer look.
    before = exploration
    if proposal.variance > _HARD_SHAPE and model.dim <= _TEMPERED_DIMENSIONS:
        exploration, drawn = _temper(model, exploration)
        history = drawn or history
    elif proposal.irregular and SCANS.name not in exploration.done:
        exploration = explore(model, exploration._replace(wanted=(SCANS.name,)))
    if (
        exploration.is_tempered
        or exploration.laplace_log_z > before.laplace_log_z + model.tolerance / 2
    ):
        again = partial(fit, model, exploration, history, proposal)
        proposal, history = step(f"refit {attempt}", again)
    return exploration, history, proposal


def _temper(model: Model, exploration: Exploration) -> tuple[Exploration, History | None]:
    name = f"{TEMPERING}, as search {len(exploration.done) + 1}"
    return model.ledger.step(name, partial(temper, model, exploration))


def _integrate(
    model: Model, exploration: Exploration, proposal: Proposal, attempt: int, is_last: bool
) -> Estimate:
    """An estimate that another attempt is sure to replace gets no further rounds."""
    has_room = model.ledger.run.processes.first(partial(_has_room, model))
    will_search = bool(exploration.unfinished) and has_room
    settled = model.ledger.has(f"attempt {attempt + 1}") or will_search
    return integrate(model, proposal, f"estimate of fit {attempt}", not is_last, settled)


def _worth_another(
    model: Model, exploration: Exploration, estimate: Estimate, doubts: tuple[Doubt, ...]
) -> bool:
    """Whether something is wrong that another attempt might cure, with room for one."""
    wrong = bool(serious(doubts)) or estimate.gave_up or not estimate.result.reliable
    curable = len(estimate.sample.x) > 0 and model.ledger.usage.rounding < model.tolerance
    return ((wrong and curable) or bool(exploration.unfinished)) and _has_room(model)


def _has_room(model: Model) -> bool:
    ledger = model.ledger
    return ledger.allowance() > ledger.spent
