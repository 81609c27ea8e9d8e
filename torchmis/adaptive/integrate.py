"""Running the estimator in rounds, each sized by those before."""

import dataclasses
import math
from typing import NamedTuple

from torchmis.adaptive.designs import (
    plain_design,
    plain_draws,
)
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.reach import BOUNDED_BY_A_SCREEN, left_of_a_tail
from torchmis.densities.sample import Sample
from torchmis.estimators.base import Estimator, Task
from torchmis.model.model import Model
from torchmis.results.diagnostics import HEAVY_TAILS, Bars
from torchmis.results.result import Result
from torchmis.results.summarise import summarise
from torchmis.results.tally import Tally
from torchmis.running.sequential import Design, replicate

_SHARE = 0.94  # of the limits on calls and time; the rest is for the checks
_ALWAYS_MATTERS = 0.1  # a share of Z, however loose the tolerance
_SURPRISE = 10  # first rounds, beyond which a refit is likely to be cheaper than going on
_LEFT_TO_REFIT = 4  # times the calls of the estimate so far, that must be left to give it up
_KEPT = 40_000  # points, for the checks and the modes


class Estimate(NamedTuple):
    """A result whose samples are still in the pool's coordinates."""

    pool: FittedPool
    result: Result
    sample: Sample  # in the sorted copy
    num_draws: int
    gave_up: bool  # whether it stopped because the weights were far worse than in the trial
    design: Design
    tally: Tally
    outgrows_its_screen: bool  # whether it has one, and weights that only a gap behind it explains

    def material_share(self, model: Model) -> float:
        """The share of Z that must not go missing: about one error bar."""
        return min(max(model.tolerance, self.result.std_error), _ALWAYS_MATTERS)


def integrate(
    model: Model, proposal: Proposal, name: str, may_give_up: bool, settled: bool = False
) -> Estimate:
    """Estimate Z to the tolerance, or as nearly as the limits allow.

    One that is `settled` gets no rounds beyond those in the checkpoint.
    """
    journal, pool = model.journal, FittedPool(proposal.seen_from(model), proposal)
    # The error bar will be widened for a tail, and must then still be within the tolerance.
    allowance = left_of_a_tail(model) * proposal.irregular
    model = dataclasses.replace(model, tolerance=model.tolerance * math.sqrt(1 - allowance**2))
    run = journal.run
    with model.account.up_to(_SHARE):
        draws = journal.step(
            f"{name}, size", lambda: plain_draws(pool, model.account.allowance() // 2)
        )
        design = plain_design(pool, draws, name)

        def gives_up(tally: Tally) -> bool:
            return may_give_up and _is_surprising(model, design, tally)

        def stops(tally: Tally) -> bool:
            if not settled:
                journal.catch_up()
            return settled or gives_up(tally)

        tally = replicate(run, name, design, model.tolerance, stops)
        gave_up = gives_up(tally)
    return _estimate(model, pool, name, design, tally, gave_up)


def with_more_draws(model: Model, estimate: Estimate, name: str, error: float) -> Estimate:
    """Until its Monte Carlo error is so small, or as nearly as the limits allow."""
    run, design = model.journal.run, estimate.design
    name = f"{name}, after {len(estimate.tally.log_z)} replicates"
    with model.account.up_to(_SHARE):
        if not any(run.checkpoint.endings(name)):
            model.journal.catch_up()
        tally = replicate(run, name, design, error, lambda _: False, so_far=estimate.tally)
    return _estimate(model, estimate.pool, name, design, tally, gave_up=False)


def _estimate(
    model: Model, pool: FittedPool, name: str, design: Design, tally: Tally, gave_up: bool
) -> Estimate:
    num_draws = len(tally.log_z) * design.task.num_samples
    is_screened = pool.proposal.screen is not None
    outgrows = is_screened and not _is_within_a_screen(tally, num_draws)
    bars = HEAVY_TAILS[:1] if outgrows or not is_screened else ()
    result = summarised(model, tally, design.task, design.estimator, True, bars)
    with model.journal.run.stream(f"{name}, sample"):
        sample = _sample(pool, tally, design)
    return Estimate(pool, result, sample, num_draws, gave_up, design, tally, outgrows)


def _is_within_a_screen(tally: Tally, num_draws: int) -> bool:
    """Whether a screen alone could make the highest weight, and so inflate Pareto's k."""
    highest = num_draws * (tally.tail[:1] - tally.log_z.logsumexp(0)).exp()
    return bool((highest < BOUNDED_BY_A_SCREEN).all())


def advice(model: Model) -> str:
    """What to do about weights that cannot be trusted."""
    if model.account.calls_in_time() < model.account.spent:
        return "Raise max_seconds, or reparameterise the model to a simpler shape."
    return (
        f"Pass tolerance={model.tolerance / 2:.1g} to draw more, raise max_calls, or "
        "reparameterise the model to a simpler shape."
    )


def summarised(
    model: Model,
    tally: Tally,
    task: Task,
    estimator: Estimator,
    sequential: bool,
    bars: Bars = HEAVY_TAILS[:1],
) -> Result:
    """With all the run's calls. The checks look into a mild tail by other means."""
    run, tally = model.journal.run, tally._replace(usage=model.account.usage)
    capacity = run.budget.capacity(task.proposal.pool.components)
    result = summarise(tally, task, estimator, run.seed, capacity, advice(model), bars, sequential)
    # `report` takes the prior off these.
    return dataclasses.replace(result, log_likelihoods=tally.sample(capacity).log_targets)


def _is_surprising(model: Model, design: Design, tally: Tally) -> bool:
    """Whether the weights are so much worse than planned for that a refit is likely to pay."""
    wanted, spent = design.needed(tally, model.tolerance), model.account.spent
    capacity = _LEFT_TO_REFIT * len(tally.log_z) * design.calls
    far_more = wanted > _SURPRISE * design.first and wanted * design.calls > spent
    return far_more and model.journal.run.allowance() > max(capacity, spent)


def _sample(pool: FittedPool, tally: Tally, design: Design) -> Sample:
    """The kept points. Their likelihood follows from their weights."""
    x, log_weights = pool.model.own(tally.x.to(pool.device)), tally.log_weights.to(pool.device)
    if len(x) < tally.num_positive:
        corrected = log_weights.maximum(tally.log_priorities.min().to(pool.device))
    else:
        corrected = log_weights
    sample = Sample.of(x, log_weights, corrected).thinned(pool.model.sample_size(_KEPT, x.shape[1]))
    if not len(x):
        return sample
    log_prior = pool.model.log_prior(sample.x)
    log_pool = pool.log_density(sample.x, log_prior) + math.log(design.task.num_samples)
    return Sample(
        pool.proposal.fold(sample.x),
        sample.log_weights,
        sample.log_likelihood + log_pool - log_prior,
    )
