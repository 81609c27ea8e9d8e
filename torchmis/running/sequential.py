"""Adding replicates in rounds, each sized by those before, until a tolerance is met."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torchmis.estimators.base import Estimator, Task
from torchmis.results.error_bar import replicates_needed
from torchmis.results.summarise import sampling_of
from torchmis.results.tally import Tally
from torchmis.running.blocks import replicates_per_block, run_replicates
from torchmis.running.run import Run


class Design(NamedTuple):
    """An estimator that is ready to run."""

    task: Task
    estimator: Estimator
    plan: Any
    first: int  # the replicates of the first round
    calls: int  # of one replicate
    growth: int = 4  # the most by which one round multiplies the replicates

    def error(self, tally: Tally) -> float:
        """Of log Z, from these replicates."""
        return tally.estimate(self.task.num_samples, sampling_of(self.task, sequential=True))[1]

    def needed(self, tally: Tally, tolerance: float) -> int:
        """How many replicates in all. No number of them beats the function's rounding."""
        attainable = max(tolerance, tally.usage.rounding / 2)
        return replicates_needed(len(tally.log_z), self.error(tally), attainable)


def replicate(
    run: Run,
    name: str,
    design: Design,
    tolerance: float,
    stops: Callable[[Tally], bool],
    spare: int = 0,
    so_far: Tally | None = None,
) -> Tally:
    """Until the tolerance, the limits or `stops` end it, with calls left for `spare` replicates.

    A round that the checkpoint has begun keeps its size, whatever the limits now are.
    """
    task, estimator, plan, *_ = design
    capacity = run.budget.capacity(task.proposal.pool.components)
    parts, tally = [] if so_far is None else [so_far], so_far
    while True:
        done = 0 if tally is None else len(tally.log_z)
        wanted = _begun(run, name, done) or (design.first if tally is None else 0)
        if tally is not None and not wanted and not stops(tally):
            affordable = done + run.allowance() // design.calls - spare
            wanted = min(design.needed(tally, tolerance), design.growth * done, affordable)
        if tally is not None and wanted <= done:
            return tally
        stage, count = f"{name}, replicates {done}-{wanted}", wanted - done
        run.account.reach(run.checkpoint.once(f"calls before {stage}", run.account.state))
        parts.append(
            run_replicates(
                run, stage, task, estimator, plan, count, earlier=parts, tolerance=tolerance
            )
        )
        blocks = math.ceil(count / replicates_per_block(run, task, estimator, count))
        run.account.batches += blocks * (design.calls // task.num_samples) * run.account.cost
        tally = Tally.merge(parts, capacity)


def _begun(run: Run, name: str, done: int) -> int:
    """Where the stored round that follows so many replicates ends, or 0."""
    return int(next(run.checkpoint.endings(f"{name}, replicates {done}-"), 0))
