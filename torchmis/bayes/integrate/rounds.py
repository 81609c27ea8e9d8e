"""Running the estimator in rounds, each sized by those before."""

import dataclasses
import functools
import math
from typing import NamedTuple

from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.fit.proposal import FittedPool, Proposal
from torchmis.bayes.integrate.designs import (
    Design,
    annealed_design,
    annealing_steps,
    plain_design,
    plain_draws,
    tuned_step,
)
from torchmis.bayes.model.model import Model
from torchmis.estimators.base import Estimator, Task
from torchmis.results.diagnostics import HEAVY_TAILS, log_mean_and_error
from torchmis.results.result import Result
from torchmis.results.summarise import summarise
from torchmis.results.tally import Tally
from torchmis.running.blocks import run_replicates

_SHARE = 0.94  # of the limits on calls and time; the rest is for the checks
_MARGIN = 1.2  # on the number of draws that the tolerance seems to need
_SURPRISE = 10  # first rounds, beyond which a refit is likely to be cheaper than going on
_ROOM_TO_REFIT = 4  # times the calls of the estimate so far, that must be left to give it up
_KEPT = 40_000  # points, for the checks and the modes
_GROWTH = 2  # of the replicates in one round at most, since one heavy weight overstates the need


class Estimate(NamedTuple):
    """A result whose samples are still in the pool's coordinates."""

    pool: FittedPool
    result: Result
    sample: Sample  # in the sorted copy
    num_draws: int
    is_plain: bool  # whether the weights are the posterior over the pool
    gave_up: bool  # whether it stopped because the weights were far worse than in the trial


def integrate(
    model: Model, proposal: Proposal, name: str, may_give_up: bool, settled: bool = False
) -> Estimate:
    """Estimate Z to the tolerance, or as nearly as the limits allow.

    One that is `settled` gets no rounds beyond those in the checkpoint.
    """
    ledger, pool = model.ledger, FittedPool(proposal.seen_from(model), proposal)
    # The error bar will be widened for a tail, and must then still be within the tolerance.
    model = dataclasses.replace(
        model, tolerance=model.tolerance * math.sqrt(1 - proposal.shortfall**2)
    )
    run, capacity = ledger.run, ledger.run.budget.capacity(pool)
    with model.account.up_to(_SHARE):
        draws, steps, step_size = ledger.step(f"{name}, size", functools.partial(_sizes, pool))
        with run.pilot(f"{name}, plan"):
            design = (
                annealed_design(pool, steps, step_size)
                if step_size
                else plain_design(pool, draws, name)
            )
        may_give_up &= design.plan is None
        tally = _rounds(model, name, design, capacity, may_give_up, settled)
        gave_up = may_give_up and _is_surprising(model, design, tally)
    result = summarised(model, tally, design.task, design.estimator)
    with run.stream(f"{name}, sample"):
        sample = _sample(pool, tally, design)
    num_draws = len(tally.log_z) * design.task.num_samples
    return Estimate(pool, result, sample, num_draws, design.plan is None, gave_up)


def advice(model: Model) -> str:
    """What to do about weights that cannot be trusted."""
    return (
        f"Pass tolerance={model.tolerance / 2:.1g} to draw more, raise max_calls, or "
        "reparameterise the model to a simpler shape."
    )


def summarised(model: Model, tally: Tally, task: Task, estimator: Estimator) -> Result:
    """With all the run's calls. The checks look into a mild tail by other means."""
    run, tally = model.ledger.run, tally._replace(usage=model.account.usage)
    capacity = run.budget.capacity(task.proposal.pool.components)
    result = summarise(tally, task, estimator, run.seed, capacity, advice(model), HEAVY_TAILS[:1])
    # `report` takes the prior off these.
    return dataclasses.replace(result, log_likelihoods=tally.sample(capacity).log_targets)


def _sizes(pool: FittedPool) -> tuple[int, int, float | None]:
    """The first round's plain draws, or else the temperatures and the step of annealing."""
    allowed = pool.model.account.allowance()
    steps = annealing_steps(pool, allowed)
    return plain_draws(pool, allowed // 2), steps, tuned_step(pool) if steps else None


def _rounds(
    model: Model, name: str, design: Design, capacity: int, may_give_up: bool, settled: bool
) -> Tally:
    ledger, replicates, (task, estimator, plan, _, _) = model.ledger, design.replicates, design
    parts: list[Tally] = []

    def more() -> int:
        if may_give_up and _is_surprising(model, design, tally):
            return 0
        done, affordable = len(tally.log_z), model.account.allowance() // design.calls_per_replicate
        return max(0, min(min(_wanted(model, design, tally), _GROWTH * done) - done, affordable))

    while replicates:
        stage = f"{name}, round {len(parts) + 1}"
        parts.append(run_replicates(ledger.run, stage, task, estimator, plan, replicates))
        model.account.batches += _blocks(model, design, replicates)
        tally = Tally.merge(parts, capacity)
        if settled and not ledger.has(f"{stage}, next"):
            break
        replicates = ledger.decide(f"{stage}, next", more)
    return tally


def _wanted(model: Model, design: Design, tally: Tally) -> int:
    """How many replicates the tolerance seems to need in all."""
    _, error = log_mean_and_error(tally, design.task.num_samples, design.task.sobol)
    if error <= max(model.tolerance, tally.usage.rounding / 2) or error == math.inf:
        return 0
    return math.ceil(_MARGIN * len(tally.log_z) * (error / model.tolerance) ** 2)


def _is_surprising(model: Model, design: Design, tally: Tally) -> bool:
    """Whether the weights are so much worse than planned for that a refit is likely to pay."""
    wanted, cost = _wanted(model, design, tally), design.calls_per_replicate
    spent, room = model.account.spent, _ROOM_TO_REFIT * len(tally.log_z) * cost
    far_more = wanted > _SURPRISE * design.replicates and wanted * cost > spent
    return far_more and model.account.allowance() > max(room, spent)


def _blocks(model: Model, design: Design, replicates: int) -> int:
    """How many batches of calls, one after another, these replicates take."""
    size = design.task.num_samples
    block = model.ledger.run.budget.block_size(
        design.task.proposal.pool.components, size, replicates, design.estimator.fewest_points
    )
    return math.ceil(replicates / block) * (design.calls_per_replicate // size) * model.account.cost


def _sample(pool: FittedPool, tally: Tally, design: Design) -> Sample:
    """The kept points. Their likelihood follows from their weights, if those are plain."""
    x, log_weights = pool.model.own(tally.x.to(pool.device)), tally.log_weights.to(pool.device)
    if len(x) < tally.num_positive:
        corrected = log_weights.maximum(tally.log_priorities.min().to(pool.device))
    else:
        corrected = log_weights
    sample = Sample.of(x, log_weights, corrected).thinned(pool.model.sample_size(_KEPT, x.shape[1]))
    if design.plan is not None or not len(x):
        return sample._replace(log_likelihood=sample.log_likelihood * math.nan)
    log_prior = pool.model.log_prior(sample.x)
    log_pool = pool.log_density(sample.x, log_prior) + math.log(design.task.num_samples)
    return Sample(
        pool.proposal.fold(sample.x),
        sample.log_weights,
        sample.log_likelihood + log_pool - log_prior,
    )
