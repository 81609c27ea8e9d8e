"""The peak of the latent values for each of a batch of shared ones, by Newton's method."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.latent.factor import Factor
from torchmis.latent.joint import Joint
from torchmis.ops.shapes import indices_of

_LONGEST = 3.0  # step, in deviations of the prior
_SHORTEST, _AFTER_A_FALL = 0.1, 0.2  # the share that is kept of a step that overshot, or met a 0
_LEVEL = 1e-8  # a gain that is only rounding
_OVERSHOT = 0.6  # the gradient at a step's end, against that at its start
# The error allowed in a marginal log-density: at the top, and for each unit below it.
_ERROR, _ERROR_BELOW = 0.1, 0.05


class NewtonLimits(NamedTuple):
    """How closely to find a peak."""

    iterations: int
    top: float = -math.inf  # of the marginal log-density. Far below it, a rough value will do.


PATIENT = NewtonLimits(50)  # for the few peaks that a plan is made from


class Peaks(NamedTuple):
    """Laplace's approximation for each row."""

    w: Tensor  # [B, n]
    factor: Factor
    log_mass: Tensor  # [B]
    grad: Tensor  # [B, n], at the last point measured
    iterations: Tensor  # [B], that it took; more than were allowed if it did not get there


def find_peaks(
    joint: Joint, shared: Tensor, start: Tensor, limits: NewtonLimits, frozen: Tensor | None = None
) -> Peaks:
    """Values that are `frozen[n]` stay at their start, and add nothing to the mass."""
    layout, linear = joint.frame.layout, joint.frame.linear
    free = torch.ones_like(start[0]) if frozen is None else (~frozen).to(start)
    rows, w, found = torch.arange(len(start), device=start.device), start, None
    base, move, before = start, 0 * start, 0 * start
    for iteration in range(1, limits.iterations + 1):
        log_p, grad, columns = joint.measure(shared[rows], w)
        factor = Factor.of(layout, columns, joint.steps, frozen, linear)
        white = factor.whiten(grad * free)
        gain, step = white.square().sum(1) / 2, factor.colour(white)
        log_mass = log_p + factor.log_volumes @ free
        if linear:
            log_mass = log_mass + gain
            # Where scales differ vastly, rounding in the curvature could promise a false mode.
            if not joint.direct and len(far := indices_of(gain > joint.model.resolution**-0.5)):
                there = joint.log_p(shared[far], (w + step)[far])
                log_mass[far] = there + factor.log_volumes[far] @ free
            return Peaks(w + step, factor, log_mass, grad, torch.ones_like(rows))

        # An error in each of n values shifts the determinant by their sum.
        allowed = _ERROR + _ERROR_BELOW * (limits.top - log_mass - gain).clamp(min=0)
        done = gain < allowed.minimum(allowed.square() / w.shape[1])
        done &= log_p.isfinite() | (iteration == 1)
        # A gain that Newton only promises could make up a mode.
        log_mass = log_mass + gain.minimum(allowed).nan_to_num(0, 0)
        latest = Peaks(w + step * done[:, None], factor, log_mass, grad, iteration + ~done)
        found = latest if found is None else _updated(found, rows, latest)
        if done.all():
            break
        shrink = _shrinkage(layout.parts, before * move, grad * move, log_p.isfinite())
        accepted = shrink == 1
        base, before = w.where(accepted, base), grad.where(accepted, before)
        move = _limited(layout.parts, step).where(accepted, shrink * move)
        rows, base, move, before = (part[~done] for part in (rows, base, move, before))
        w = base + move
    assert found is not None
    return found


def _shrinkage(parts: Tensor, first: Tensor, last: Tensor, alive: Tensor) -> Tensor:
    """1 where a step may stand. The density is only a sum, but gradients tell of each part."""
    first, last = (_over_parts(parts, terms, "sum") for terms in (first, last))
    shrink = (first / (first - last)).nan_to_num(0).clamp(_SHORTEST, _OVERSHOT)
    stands = (last >= -_OVERSHOT * first) | (first < _LEVEL)
    return shrink.masked_fill(stands, 1).where(alive[:, None], _AFTER_A_FALL)


def _limited(parts: Tensor, step: Tensor) -> Tensor:
    step = step.nan_to_num(0, 0, 0)
    return step * (_LONGEST / _over_parts(parts, step.abs(), "amax")).clamp(max=1)


def _over_parts(parts: Tensor, terms: Tensor, how: str) -> Tensor:
    totals = torch.zeros_like(terms).scatter_reduce_(1, parts.expand_as(terms), terms, how)
    return totals[:, parts]


def _updated(found: Peaks, rows: Tensor, latest: Peaks) -> Peaks:
    kept = latest.log_mass.isfinite()
    olds, news = ((one.w, *one.factor, *one[2:]) for one in (found, latest))
    for old, new in zip(olds, news, strict=True):
        old[rows[kept]] = new[kept]
    return found
