"""Slopes by differences, along the columns of a root of the covariance.

In that basis a good step is about 1 in every direction, however the posterior is scaled or tilted.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model, Points
from torchmis.settings import SIGNIFICANT

CONVERGED = 0.02  # the gain in log-density that is still to be had
CUBIC = 4  # coefficients
SMALL_BATCH = 320  # points, which would leave a pool of workers idle
_LINES, _LINE_POINTS, _SHORT_LINE = 3, 12, 0.1  # on which roughness is measured, in deviations
_STEPS = (1e-5, 0.1)  # the shortest and the longest, in deviations, on smooth ground
_UNKNOWN_HEIGHT = 1e4  # the size of a log-density that has not been seen yet
SMOOTH, ROUGHEST = 1e-3, 0.5  # deviations of ripples: those that do not mislead, and the most


def least_gain(model: Model, heights: Tensor) -> Tensor:
    """The rise in log-density that is worth a step."""
    return CONVERGED + false_gain(model, heights)


def false_gain(model: Model, heights: Tensor) -> Tensor:
    """The rise that rounding and ripples can mimic."""
    return model.rounding(heights) + model.roughness * (2 + model.dim / 4)


def roughness_at(model: Model, fit: Gaussians) -> float:
    """What a cubic leaves unexplained on short lines through the heaviest mean."""
    top = fit.select(fit.log_mass.argmax()[None])
    ways = torch.randn_like(top.means.repeat(_LINES, 1)) @ top.factors[0].mT / model.dim**0.5
    # Even steps could fall in step with the ripples.
    places = 2 * torch.rand_like(ways[:, :1, None].repeat(1, _LINE_POINTS, 1)) - 1
    heights = heights_at(model, top.means + _SHORT_LINE * places * ways[:, None])[..., None]
    basis = torch.linalg.qr(places ** torch.arange(CUBIC, device=places.device)).Q
    rest = (heights - basis @ (basis.mT @ heights)).norm(dim=(1, 2)) / (_LINE_POINTS - CUBIC) ** 0.5
    found = float(rest.nan_to_num(0, 0).sort().values[_LINES // 2])
    return min(found, ROUGHEST)


def with_differences(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and slopes `[B, d]` from forward differences at those above `needed`."""
    # A few points would leave a pool's workers idle, so they take their differences along.
    if floor is None or len(x) * (model.dim + 1) <= SMALL_BATCH:
        step = _step(model, needed.nan_to_num(neginf=_UNKNOWN_HEIGHT))
        ahead = model.wrap((x[:, None] + step[..., None] * roots.mT).flatten(0, 1))
        floors = None if floor is None else torch.cat([floor, floor.repeat_interleave(model.dim)])
        both = model.evaluate(torch.cat([x, ahead]), floors)
        points = Points(*(part[: len(x)] for part in both))
        rise = both.log_density()[len(x) :].view_as(x) - points.log_density()[:, None]
        return points, _slopes(model, rise, step)
    points, slope = model.evaluate(x, floor), torch.zeros_like(x)
    wanted = points.log_density() > needed
    heights = points.log_density()[wanted]
    step = _step(model, heights)
    ahead = heights_at(model, x[wanted, None] + step[..., None] * roots[wanted].mT)
    slope[wanted] = _slopes(model, ahead - heights[:, None], step)
    return points, slope


def _step(model: Model, heights: Tensor) -> Tensor:
    """Wide enough to step over rounding, and over roughness."""
    fine = model.rounding(1 + heights.abs()).sqrt().clamp(*_STEPS)
    return fine.clamp(min=over_ripples(model))[:, None]


def over_ripples(model: Model) -> float:
    """The step, in deviations, over which a slope stands out from the roughness."""
    return min(1.0, SIGNIFICANT * model.roughness**0.5)


def _slopes(model: Model, rise: Tensor, step: Tensor) -> Tensor:
    """A wide step also meets the curvature, which is about 1 in this basis."""
    return rise / step + over_ripples(model) / 2


def heights_at(model: Model, x: Tensor) -> Tensor:
    """The log-densities at `x[B, P, d]`."""
    if not x.numel():
        return x[..., 0]
    return model.evaluate(model.wrap(x.flatten(0, 1))).log_density().view(x.shape[:2])
