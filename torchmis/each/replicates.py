"""Adding replicates to each of G targets until it has met the tolerance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.each.audit import least_calls
from torchmis.each.targets import KEPT, Estimates, Targets
from torchmis.ops.counting import systematic_indices
from torchmis.ops.portable import median
from torchmis.ops.shapes import pick_particles, select
from torchmis.results.error_bar import log_mean_and_error, replicates_needed
from torchmis.running.account import LimitReachedError

_MOST_ROUNDS = 512  # after which a target keeps the error that it has


class Replicates(NamedTuple):
    """Each one's weights sum to its estimate of Z."""

    x: Tensor  # [g, R, n, d]
    log_weights: Tensor  # [g, R, n]
    lone_error: Tensor  # [g, R]


class RowDesign(NamedTuple):
    """A batched method that is ready to run."""

    draw: Callable[[Tensor, int], Replicates]  # so many, for these places among the targets
    first: int  # the replicates of the first round
    counts: Sequence[int]  # those that a later one may have, in rising order
    calls: int  # of one replicate
    worst: float  # the relative variance of one, beyond which it is likely to have gaps
    least_ess: float = 0.0  # that the checks need, however loose the tolerance


def replicate_rows(targets: Targets, which: Tensor, design: RowDesign) -> Estimates:
    """For the targets `which`. Each leaves the batch when it is done, or is not to be trusted."""
    found, count = select(targets.nothing(), which), design.first
    going = torch.arange(len(which), device=which.device)
    log_z = lone_error = found.log_z.new_empty(len(which), 0)
    log_squares = torch.full_like(found.log_z, -math.inf)
    for _ in range(_MOST_ROUNDS):
        calls = design.calls * count * len(going) + least_calls(targets.dim) * len(targets.rows)
        if not len(going) or not targets.account.affords(calls):
            break
        try:
            x, log_weights, errors = design.draw(going, count)
        except LimitReachedError:
            break
        x = _kept_after(found.x[going], log_z, x.flatten(1, 2), log_weights.flatten(1))
        log_z = torch.cat([log_z, log_weights.logsumexp(2)], 1)
        lone_error = torch.cat([lone_error, errors], 1)
        log_squares = log_squares.logaddexp((2 * log_weights).logsumexp((1, 2)))
        mean, error = log_mean_and_error(log_z, lone_error, log_weights.shape[2], "sequential")
        done, ess = log_z.shape[1], (2 * log_z.logsumexp(1) - log_squares).exp().nan_to_num(0)
        is_sound = (done * error.square() < design.worst) & targets.is_ordinary(x)
        reliable = is_sound & (2 * ess >= design.least_ess)
        found = found.put(going, Estimates(mean, error, ess, reliable, x))

        short = is_sound & ((error > targets.tolerance) | (ess < design.least_ess))
        going, log_z, lone_error, log_squares, error = (
            part[short] for part in (going, log_z, lone_error, log_squares, error)
        )
        if len(going):
            needed = replicates_needed(done, float(median(error, 0)), targets.tolerance)
            count = next((one for one in design.counts if done + one >= needed), design.counts[-1])
    return found


def _kept_after(kept: Tensor, log_z: Tensor, x: Tensor, log_weights: Tensor) -> Tensor:
    """With more weighted points. Those `kept` stand for all the earlier replicates, `log_z`."""
    earlier = (log_z.logsumexp(1, keepdim=True) - math.log(KEPT)).expand(-1, KEPT)
    chosen = systematic_indices(torch.cat([earlier, log_weights], 1), KEPT)
    return pick_particles(torch.cat([kept, x], 1), chosen)
