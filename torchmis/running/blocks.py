"""Running replicates block by block, in as many processes as there are."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.base import Estimator, Task, Weighted
from torchmis.reporting.monitor import Figures
from torchmis.results.error_bar import log_mean_and_error, replicates_needed
from torchmis.results.summarise import sampling_of
from torchmis.results.tally import Tally
from torchmis.running.memory import halved
from torchmis.running.run import Run

_COMPILED_BLOCK = 2**13  # points, below which the call of a graph outweighs its work


def replicates_per_block(run: Run, task: Task, estimator: Estimator, replicates: int) -> int:
    """See `Budget.block_size`."""
    fewest = max(estimator.fewest_points, _COMPILED_BLOCK * run.compiles)
    return run.budget.block_size(
        task.proposal.pool.components, task.num_samples, replicates, fewest
    )


def run_replicates(
    run: Run,
    stage: str,
    task: Task,
    estimator: Estimator,
    plan: Any,
    replicates: int,
    audit: Callable[[Weighted], dict[str, Tensor]] = lambda _: {},
    earlier: Sequence[Tally] = (),
    tolerance: float = math.inf,
) -> Tally:
    """Every block has its own random stream, so it does not matter who runs it, or when.

    Their calls go into the run's account. The `earlier` replicates and the `tolerance` serve only
    the monitor.
    """
    components, processes = task.proposal.pool.components, run.processes
    size = replicates_per_block(run, task, estimator, replicates)
    capacity = run.budget.capacity(components)

    def run_block(index: int, count: int) -> Tally | None:
        if count <= 0:
            return None
        with run.stream(stage, index):
            weighted = estimator(task, count, plan)
            weighted = dataclasses.replace(weighted, audits=weighted.audits | audit(weighted))
            return Tally.of(weighted, run.function.take_usage(), capacity)

    parts, done, blocks = list[Tally](), 0, 0
    if (stored := run.checkpoint.restore(stage)) is not None:
        parts = [Tally.from_state(stored)]
        done = len(parts[0].log_z)
        run.account.add(parts[0].usage, timed=False)
        blocks = stored.get("blocks", math.ceil(done / size))
        plan = estimator.resume(plan, {name: part / done for name, part in parts[0].trace.items()})
    run.progress.start(stage, "replicates", replicates, done)
    while done < replicates:
        count = min(size, replicates - done - processes.rank * size)
        try:
            wave = processes.each(partial(run_block, blocks + processes.rank, count))
        except torch.OutOfMemoryError as error:
            size = halved(min(size, replicates - done), error)
            continue
        fresh = [tally for tally in wave if tally is not None]
        for tally in fresh:
            run.account.add(tally.usage)
        count = sum(len(tally.log_z) for tally in fresh)
        parts, done, blocks = parts + fresh, done + count, blocks + len(fresh)
        if len(parts) > 256 or sum(len(part.x) for part in parts) > 2 * capacity:
            parts = [Tally.merge(parts, capacity)]
        run.checkpoint.record(stage, partial(_state, parts, capacity, blocks))
        run.progress.advance(count)
        calls = run.account.usage.calls
        so_far = ([*earlier, *parts], task, calls, replicates - done, tolerance)
        run.monitor.show(calls, partial(_figures, *so_far))
    return Tally.merge(parts, capacity)


def _figures(parts: list[Tally], task: Task, calls: int, left: int, tolerance: float) -> Figures:
    each, lone_error, ess = (
        torch.cat([getattr(part, name) for part in parts])
        for name in ("log_z", "lone_error", "ess")
    )
    sampling = sampling_of(task, sequential=tolerance < math.inf)
    log_z, error = map(float, log_mean_and_error(each, lone_error, task.num_samples, sampling))
    left = max(left, replicates_needed(len(each), error, tolerance) - len(each))
    forecast = calls + left * parts[-1].usage.calls / len(parts[-1].log_z)
    figures = {"log_z": log_z, "std_error": error, "ess": float(ess.mean())}
    return figures | {"replicate_log_z": each, "forecast_calls": forecast}


def _state(parts: list[Tally], capacity: int, blocks: int) -> dict[str, object]:
    return Tally.merge(parts, capacity).to_state() | {"blocks": blocks}
