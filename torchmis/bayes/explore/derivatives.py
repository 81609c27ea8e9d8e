"""Slopes and curvature along the columns of a root of the covariance, with gradients or without.

In that basis a good step is about 1 in every direction, however the posterior is scaled or tilted.
"""

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import triangular
from torchmis.bayes.model.model import Model, Points
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.shapes import join

_PASSES, _SMALL_BATCH = 5, 32
_MOST_GROWTH = 100.0  # of a deviation, in one pass
_TANGENTS, _STEEP = 4, 1.5  # the widest axes, and the most that one deviation along them may cost
_WIDEST = 2.0  # a deviation, in those of the prior
_RIGHT_SCALE = 4.0  # the factor within which a basis must suit the curvature that it measured


def resolution(model: Model) -> float:
    """The relative precision of the likelihood."""
    return max(model.ledger.usage.epsilon, torch.finfo(model.space.dtype).eps)


def with_differences(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and slopes `[B, d]` from forward differences at those above `needed`."""
    # A few points would leave a pool's workers idle, so they take their differences along.
    if len(x) * (model.dim + 1) <= _SMALL_BATCH and floor is not None:
        step = _step(model, needed)
        ahead = model.wrap((x[:, None] + step[..., None] * roots.mT).flatten(0, 1))
        floors = torch.cat([floor, floor.repeat_interleave(model.dim)])
        both = model.evaluate(torch.cat([x, ahead]), floors)
        points = Points(*(part[: len(x)] for part in both))
        rise = both.log_density()[len(x) :].view_as(x) - points.log_density()[:, None]
        return points, finite_or_zero(rise / step)
    points, slope = model.evaluate(x, floor), torch.zeros_like(x)
    wanted = points.log_density() > needed
    heights = points.log_density()[wanted]
    step = _step(model, heights)
    ahead = _heights(model, x[wanted, None] + step[..., None] * roots[wanted].mT)
    slope[wanted] = finite_or_zero((ahead - heights[:, None]) / step)
    return points, slope


def _step(model: Model, heights: Tensor) -> Tensor:
    return (4 * resolution(model) * (1 + heights.abs())).sqrt().clamp(1e-5, 0.1)[:, None]


def inverse_curvature(model: Model, x: Tensor, heights: Tensor, roots: Tensor) -> Tensor:
    """Cholesky factors of Laplace's covariances, from guesses `roots[B, d, d]` at them."""
    roots, active = _within_prior(model, roots), torch.arange(len(x), device=x.device)
    group = model.room(model.dim ** (2 if model.traits.differentiable else 3))
    for _ in range(_PASSES):
        if not len(active):
            break
        parts = [_curvature(model, x[at], heights[at], roots[at]) for at in active.split(group)]
        values, vectors = torch.linalg.eigh(join(parts))
        scales = values.clamp(min=_MOST_GROWTH**-2).rsqrt()
        before = roots[active]
        after = _within_prior(model, before @ (vectors * scales[:, None]))
        roots = roots.index_copy(0, active, after)
        # Differences are good enough if they were taken on about the right scale.
        grew = after.slogdet().logabsdet - before.slogdet().logabsdet > 1
        active = active[
            (scales.amin(1) < 1 / _RIGHT_SCALE) | ((scales.amax(1) > _RIGHT_SCALE) & grew)
        ]
    groups = zip(*(part.split(group) for part in (x, heights, roots)), strict=True)
    return triangular(join([_within_ridge(model, *part) for part in groups]))


def _curvature(model: Model, x: Tensor, heights: Tensor, roots: Tensor) -> Tensor:
    """Minus the Hessian in the basis `roots`. Where it cannot be measured, that basis is kept."""
    step = 0.1 if resolution(model) < 1e-10 else 0.5
    axes, dim = step * roots.mT, model.dim
    both_ways = x[:, None] + torch.cat([axes, -axes], 1)
    if model.traits.differentiable:
        points, slopes = model.evaluate_with_slope(model.wrap(both_ways.flatten(0, 1)))
        slopes = slopes.masked_fill(~points.log_density().isfinite()[:, None], torch.nan)
        ahead, behind = (slopes.view_as(both_ways) @ roots).chunk(2, 1)
        curvature = (behind - ahead) / (2 * step)
        curvature = (curvature + curvature.mT) / 2
    else:
        ahead, behind = (_heights(model, both_ways) - heights[:, None]).chunk(2, 1)
        curvature = (-(ahead + behind) / step**2).diag_embed()
        rows, columns = torch.triu_indices(dim, dim, 1, device=x.device)
        corners = _heights(model, x[:, None] + axes[:, rows] + axes[:, columns]) - heights[:, None]
        mixed = (ahead[:, rows] + ahead[:, columns] - corners) / step**2
        curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
    identity = torch.eye(dim, dtype=x.dtype, device=x.device)
    return torch.where(curvature.isfinite(), curvature, identity)


def _heights(model: Model, x: Tensor) -> Tensor:
    if not x.numel():
        return x[..., 0]
    return model.evaluate(model.wrap(x.flatten(0, 1))).log_density().view(x.shape[:2])


def _within_ridge(model: Model, x: Tensor, heights: Tensor, roots: Tensor) -> Tensor:
    """A curved ridge is flat at its top, but falls as the fourth power along a tangent."""
    spread, count = model.traits.spread[:, None], min(model.dim, _TANGENTS)
    directions, widths, _ = torch.linalg.svd(roots / spread)
    roots = spread * directions * widths[:, None]
    tangents = roots.mT[:, :count]
    ahead, behind = _heights(model, x[:, None] + torch.cat([tangents, -tangents], 1)).chunk(2, 1)
    fall = (heights[:, None] - ahead.maximum(behind)).nan_to_num(0, 0, 0)
    shrink = (fall / _STEEP).clamp(min=1) ** -0.25
    return roots * torch.nn.functional.pad(shrink, (0, model.dim - count), value=1)[:, None]


def _within_prior(model: Model, roots: Tensor) -> Tensor:
    """A flat direction has no curvature, but the prior still ends it."""
    spread = model.traits.spread[:, None]
    if ((roots / spread).norm(dim=2) <= _WIDEST).all():
        return roots
    directions, widths, _ = torch.linalg.svd(roots / spread)
    return spread * directions * widths.clamp(1e-150, _WIDEST)[:, None]
