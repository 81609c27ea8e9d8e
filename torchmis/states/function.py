"""The entry point for a user who has draws from several unnormalised densities."""

import contextlib
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops.floats import TINY
from torchmis.ops.tiles import tile_memory
from torchmis.reporting.monitor import Figures, Monitor
from torchmis.results.storage import PathLike
from torchmis.running.memory import Budget
from torchmis.running.progress import Progress
from torchmis.running.run import without_autocast
from torchmis.states.checks import Verdict, check_draws, check_extrapolation, check_overlap
from torchmis.states.errors import scatter_of
from torchmis.states.result import Fit, States
from torchmis.states.table import read_table
from torchmis.states.weights import FEWEST_BATCHES, MOST_BATCHES, Weights, response_to

_BYTES_EACH = 8 * 8  # a batch's sum, with its temporaries
_NOT_CONVERGED = Finding("The solver did not converge. Check that the log-densities are right.")


def mbar(
    log_densities: Any,
    counts: Any = None,
    draws: Any = None,
    *,
    memory_budget: int | None = None,
    progress: bool | None = None,
    log_dir: PathLike | None = None,
) -> States:
    """Estimate the constants of K densities from draws of each, by the multistate Bennett ratio.

    It is the balance heuristic for components whose constants are unknown (Shirts and Chodera
    2008). Draws may be correlated, and need no thinning.

    Args:
        log_densities: an array `[K, N]`, which is minus pymbar's `u_kn` and may be a memory map; a
            function from a batch of `draws` to `[B, K]`, to whose parameters `log_z` then carries
            gradients; or alchemlyb's table `u_nk`, as it is.
        counts: `[K]`, the draws of each state, which may be 0. A table has its own.
        draws: for a function: a tensor, an array or a dict of them. They come state by state, each
            in the order drawn.
        memory_budget: as for `estimate`, and so are `progress` and `log_dir`.

    >>> widths = torch.tensor([1.0, 2.0])
    >>> noise = torch.randn(2, 1000, generator=torch.Generator().manual_seed(0))
    >>> draws = (widths[:, None] * noise).flatten()
    >>> result = mbar(lambda x: -((x[:, None] / widths) ** 2) / 2, [1000, 1000], draws)
    >>> bool(abs(result.log_z[1] - math.log(2)) < 4 * result.std_error[1])
    True
    """
    table, bar = read_table(log_densities, counts, draws), Progress(progress, 0)
    budget = Budget.of(memory_budget, table.counts.device)
    fitting = budget.num_bytes // (_BYTES_EACH * len(table.counts) * int((table.counts > 0).sum()))
    batches = max(FEWEST_BATCHES, min(MOST_BATCHES, fitting))
    monitor, calls = Monitor(log_dir, "mbar"), 0

    def on_tile(size: int) -> None:
        nonlocal calls
        calls += size
        bar.advance(size)

    def on_step(log_z: Tensor) -> None:
        if table.counts[0] > 0 and table.counts[-1] > 0:  # the solver has only states with draws
            monitor.show(calls, lambda: {"log_z": float(log_z[-1] - log_z[0])})

    with (
        tile_memory(budget.tile_bytes),
        without_autocast(),
        contextlib.closing(bar),
        contextlib.closing(monitor),
    ):
        monitor.open()
        bar.start("mbar", "draws")
        table.on_tile = on_tile
        with torch.no_grad():
            weights, converged = Weights.solved(table, batches, on_step)
            result = _judged(weights, converged, budget.tile_bytes)
        _show(monitor, calls, result)
        if torch.is_grad_enabled() and table.tile(slice(0, 1)).requires_grad:
            means = weights.mean_log_densities()
            moving = (means - means[0]) - (means - means[0]).detach()
            result = dataclasses.replace(result, log_z=result.log_z + moving)
    return result


def _show(monitor: Monitor, calls: int, result: States) -> None:
    """The last state's figures stand for the whole."""
    columns = {"log_z": result.log_z, "std_error": result.std_error}
    curves = {f"mbar_by_state/{name}": values for name, values in columns.items()}

    def figures() -> Figures:
        last = {name: float(values[-1]) for name, values in columns.items()}
        return last | {"summary": str(result)}

    monitor.finish_with(calls, figures, curves)


def _judged(weights: Weights, converged: bool, tile_bytes: int) -> States:
    table, (batches, products) = weights.table, weights.sums()
    overlap = products * table.counts
    response = response_to(overlap)
    series = batches.centred() @ response.mT
    seen, shares = scatter_of(series)
    covariance = _at_least(seen, (products - products[0]) @ response.mT)
    verdicts = [
        *[Verdict(_NOT_CONVERGED, table.counts >= 0)] * (not converged),
        *check_overlap(weights, covariance),
        *check_extrapolation(weights, products.diag().reciprocal()),
        *check_draws(weights, batches, overlap, series, shares),
    ]
    log_z = weights.log_z - weights.log_z[0]
    reliable = log_z.isfinite()
    for verdict in verdicts:
        reliable &= ~verdict.states
    std_error = covariance.diag().sqrt().where(log_z.isfinite(), math.inf)
    warnings, fit = [one.finding.text for one in verdicts], Fit(weights, batches, tile_bytes)
    return States(log_z, std_error, reliable, covariance, overlap, warnings, table.names, fit)


def _at_least(seen: Tensor, independent: Tensor) -> Tensor:
    """Where few draws are shared, their scatter shows less than even independent ones must have."""
    lacking = (1 - seen.diag() / independent.diag().clamp(min=TINY)).clamp(min=0).sqrt()
    lacking = lacking * (independent.diag() > 0)
    return seen + lacking[:, None] * (independent + independent.mT) / 2 * lacking
