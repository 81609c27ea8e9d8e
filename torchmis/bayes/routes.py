"""Choosing a route: over a hierarchy's shared values, adaptive sampling, or Hamiltonian chains."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor

from torchmis.adaptive.integrate import integrate
from torchmis.adaptive.laplace import weighty
from torchmis.adaptive.proposal import Proposal
from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.outskirts import with_outskirts
from torchmis.bayes.answer.pace import advice_on_cost
from torchmis.bayes.answer.report import report
from torchmis.bayes.attempts import Outcome
from torchmis.bayes.chains import by_chains, suits_chains
from torchmis.bayes.method import run_method
from torchmis.bayes.stored import Start, finished_result, first_step, keep_result
from torchmis.estimators.findings import Finding, stopped_early
from torchmis.hamiltonian.warm_up import MOST_MODES
from torchmis.latent.jumps import check_jumps
from torchmis.latent.marginal import Marginal
from torchmis.latent.plan import LatentPlan
from torchmis.latent.structure import find_structure
from torchmis.model.model import Model, Traits
from torchmis.results.result import Result
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import Exploration
from torchmis.search.local_modes import LocalModes
from torchmis.search.prior_draws import begin, with_traits
from torchmis.settings import SIGNIFICANT

_LARGE = 300  # dimensions, beyond which the searches' d × d matrices take too long
_NO_ROOM = stopped_early("max_calls or max_seconds ran out before the chains had an estimate")
_LOWER = stopped_early("another route, though not reliable, found more of it")


def solve(model: Model, name: str, begin: Callable[[], Start]) -> Result:
    """The evidence, from a first step of this name, or as another release left it."""
    if not model.journal.has(name) and (result := finished_result(model)) is not None:
        return result
    traits, exploration = first_step(model, name, begin)
    result = keep_result(model, _by_its_route(model, traits, exploration))
    return result.with_findings(advice_on_cost(dataclasses.replace(model, traits=traits)))


def _by_its_route(model: Model, traits: Traits, exploration: Exploration) -> Result:
    """The first result that is reliable, or else the best."""
    results = list[Result]()
    for result in _routes(with_traits(model, traits), exploration):
        # An estimate is seldom far too high, even one that is not reliable.
        results.append(
            result.with_findings([_LOWER] * any(_is_above(one, result) for one in results))
        )
        if results[-1].reliable:
            break
    best = results[-1] if results[-1].reliable else max(results, key=_lower_bound)
    usage, batches = model.account.usage, model.account.batches
    return dataclasses.replace(best, num_calls=usage.calls, num_nan=usage.nans, num_batches=batches)


def _routes(model: Model, exploration: Exploration) -> Iterator[Result]:
    """The result of each route that suits the model, in the order of their forecast costs."""
    structure, has_rival = find_structure(model, exploration), suits_chains(model, exploration)
    if isinstance(structure, LatentPlan):
        steps = _over_shared(Marginal.over(model, structure), exploration, has_rival)
    elif model.dim > _LARGE and (has_rival or structure is not None):
        known = [structure] if structure is not None else []
        found = list(by_chains(model, exploration, known) if has_rival else ())
        yield from found or [_from_the_prior(model, known or [_NO_ROOM])]
        return
    else:
        steps = _over_all(model, exploration, has_rival)
    for step in steps:
        if isinstance(step, Result):
            yield step
        elif has_rival:
            has_rival = False
            yield from by_chains(model, step)


def _over_all(
    model: Model, exploration: Exploration, has_rival: bool
) -> Iterator[Result | Exploration]:
    """The adaptive route's result. Each exploration is an offer to the chains."""
    for step in run_method(model, exploration, has_rival):
        if isinstance(step, Outcome):
            yield _reported(model, step)
        yield step.exploration if isinstance(step, Outcome) else step


def _reported(model: Model, outcome: Outcome) -> Result:
    estimate, findings, modes, exploration, _ = outcome
    result = report(estimate.pool.model, estimate.result, findings, modes)
    return with_outskirts(result, model, exploration, estimate) if model.space.has_prior else result


def _over_shared(
    marginal: Marginal, whole: Exploration, has_rival: bool
) -> Iterator[Result | Exploration]:
    """The same for a hierarchy's shared values. The latent ones are drawn with them."""
    plan, checkpoint, account = marginal.plan, marginal.journal.run.checkpoint, marginal.account
    outside = account.cost, checkpoint.scope
    inside = plan.cost, f"{checkpoint.scope}shared values {plan.frame.layout.shared.tolist()}: "
    account.cost, checkpoint.scope = inside
    traits, exploration = first_step(
        marginal, "draws of the shared values", partial(begin, marginal)
    )
    for step in run_method(with_traits(marginal, traits), exploration, has_rival):
        account.cost, checkpoint.scope = outside
        if isinstance(step, Outcome):
            modes = _heaviest(marginal, step.exploration)
            jumps = check_jumps(with_traits(marginal, traits), modes, f"jumps {step.name}")
            marginal.journal.close()
            result = report(
                marginal.whole, step.estimate.result, [*step.findings, *jumps], step.modes
            )
            structure = "; ".join(filter(None, (str(marginal), result.structure)))
            yield dataclasses.replace(result, structure=structure)
        if has_rival:
            found = step.exploration if isinstance(step, Outcome) else step
            tops = partial(_tops, with_traits(marginal, traits), found)
            yield whole._replace(starts=marginal.journal.step("tops of the shared values", tops))
        has_rival = False
        account.cost, checkpoint.scope = inside


def _tops(marginal: Model, exploration: Exploration) -> Tensor | None:
    """Whole points at the modes of the shared values, so that the chains know of them all."""
    with contextlib.suppress(LimitReachedError):
        if len(tops := _heaviest(marginal, exploration).x):
            return marginal.completed(tops)
    return None


def _heaviest(model: Model, exploration: Exploration) -> LocalModes:
    modes = exploration.modes
    return weighty(model, modes).select(slice(MOST_MODES)) if len(modes.x) else modes


def _from_the_prior(model: Model, findings: list[Finding]) -> Result:
    """A flagged result at once, where the searches would need d × d matrices and have no room."""
    proposal = Proposal.of_the_prior(model)
    estimate = integrate(model, proposal, "estimate from the prior", False, settled=True)
    model.journal.close()
    modes = Modes(proposal.shares[:0], proposal.shares[:0])
    return report(model, estimate.result, findings, modes)


def _lower_bound(result: Result) -> float:
    return result.log_z - SIGNIFICANT * result.std_error


def _is_above(one: Result, other: Result) -> bool:
    return _lower_bound(one) > other.log_z + SIGNIFICANT * other.std_error
