"""Slopes and curvature along the columns of a root of the covariance, with gradients or without.

In that basis a good step is about 1 in every direction, however the posterior is scaled or tilted.
"""

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians, triangular
from torchmis.bayes.model.model import Model, Points
from torchmis.ops.shapes import join

_PASSES, _SMALL_BATCH = 5, 320
_MOST_GROWTH, _NEWTON_GROWTH = 100.0, 10.0  # of a deviation, in one pass at a summit or on the way
_TANGENTS, _STEEP = 4, 1.5  # the widest axes, and the most that one deviation along them may cost
_LINES, _LINE_POINTS, _SHORT_LINE = 3, 12, 0.1  # on which roughness is measured, in deviations
SMOOTH, ROUGHEST = 1e-3, 0.5  # deviations of ripples: those that do not mislead, and the most
_SHEER = 10.0  # how much further one side of a cliff falls than the other moves
_WIDEST = 2.0  # a deviation, in those of the prior
_OUTWEIGHED = 3  # and how much further a likelihood may pull a coordinate that has no walls
_RIGHT_SCALE = 4.0  # the factor within which a basis must suit the curvature that it measured


def resolution(model: Model) -> float:
    """The relative precision of the likelihood."""
    return max(model.ledger.usage.epsilon, torch.finfo(model.space.dtype).eps)


def roughness_at(model: Model, fit: Gaussians) -> float:
    """What a cubic leaves unexplained on short lines through the heaviest mean."""
    top = fit.select(fit.log_mass.argmax()[None])
    ways = torch.randn_like(top.means.repeat(_LINES, 1)) @ top.factors[0].mT / model.dim**0.5
    # Even steps could fall in step with the ripples.
    places = 2 * torch.rand_like(ways[:, :1, None].repeat(1, _LINE_POINTS, 1)) - 1
    heights = _heights(model, top.means + _SHORT_LINE * places * ways[:, None])[..., None]
    basis = torch.linalg.qr(places ** torch.arange(4, device=places.device)).Q
    rest = (heights - basis @ (basis.mT @ heights)).norm(dim=(1, 2)) / (_LINE_POINTS - 4) ** 0.5
    found = float(rest.nan_to_num(0, 0).sort().values[_LINES // 2])
    return min(found, ROUGHEST)


def with_differences(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and slopes `[B, d]` from forward differences at those above `needed`."""
    # A few points would leave a pool's workers idle, so they take their differences along.
    if floor is None or len(x) * (model.dim + 1) <= _SMALL_BATCH:
        step = _step(model, needed.nan_to_num(neginf=1e4))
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
    ahead = _heights(model, x[wanted, None] + step[..., None] * roots[wanted].mT)
    slope[wanted] = _slopes(model, ahead - heights[:, None], step)
    return points, slope


def with_curvature(
    model: Model, x: Tensor, roots: Tensor, heights: Tensor, floor: Tensor
) -> tuple[Points, Tensor, Tensor]:
    """The points, their slopes, and the changes of basis that make their curvature 1, or NaN."""
    step = _step(model, heights).sqrt().clamp(min=2 * _over_ripples(model))
    stencil = _stencil(x, step[..., None] * roots.mT)
    found = model.evaluate(
        model.wrap(stencil.flatten(0, 1)), floor.repeat_interleave(stencil.shape[1])
    )
    slope, curvature = _from_stencil(found.log_density().view(len(x), -1), model.dim)
    values, vectors = torch.linalg.eigh((curvature / step[..., None] ** 2).nan_to_num(0, 0, 0))
    # Where the ground curves upwards, the way on is still uphill.
    turn = vectors * values.abs().clamp(min=_NEWTON_GROWTH**-2).rsqrt()[:, None]
    turn = torch.linalg.solve_ex(roots, _within_prior(model, roots @ turn)).result
    turn = turn.masked_fill(~curvature.isfinite().all(2, True).all(1, True), torch.nan)
    points = Points(*(part.unflatten(0, stencil.shape[:2])[:, -1] for part in found))
    return points, slope / step, turn


def _step(model: Model, heights: Tensor) -> Tensor:
    """Wide enough to step over rounding, and over roughness."""
    fine = (4 * resolution(model) * (1 + heights.abs())).sqrt().clamp(1e-5, 0.1)
    return fine.clamp(min=_over_ripples(model))[:, None]


def _over_ripples(model: Model) -> float:
    return min(1.0, 3 * model.roughness**0.5)


def _slopes(model: Model, rise: Tensor, step: Tensor) -> Tensor:
    """A wide step also meets the curvature, which is about 1 in this basis."""
    return rise / step + _over_ripples(model) / 2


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


def _curvature(model: Model, x: Tensor, tops: Tensor | None, roots: Tensor) -> Tensor:
    """Minus the Hessian in the basis `roots`. Where it cannot be measured, that basis is kept."""
    step = max(0.1 if resolution(model) < 1e-10 else 0.5, 2 * _over_ripples(model))
    axes, dim = step * roots.mT, model.dim
    both_ways = x[:, None] + torch.cat([axes, -axes], 1)
    if model.traits.differentiable:
        points, slopes = model.evaluate_with_slope(model.wrap(both_ways.flatten(0, 1)))
        heights = points.log_density().view(len(x), -1)
        slopes = slopes.view_as(both_ways).masked_fill(~heights.isfinite()[..., None], torch.nan)
        ahead, behind = (slopes @ roots).chunk(2, 1)
        curvature = (behind - ahead) / (2 * step)
        curvature = (curvature + curvature.mT) / 2
    else:
        heights = _heights(model, _stencil(x, axes))
        curvature = _from_stencil(heights, dim)[1] / step**2
    # A summit at a cliff has the curvature of the ground just inside.
    if tops is not None:
        rises = heights[:, : 2 * dim] - tops[:, None]
        cliffs = rises < -_SHEER * (1 + rises.roll(dim, 1).abs())
        inside = x - 2 * (cliffs.to(x)[:, None] @ torch.cat([axes, -axes], 1))[:, 0]
        if (near := cliffs.any(1)).any():
            curvature[near] = _curvature(model, inside[near], None, roots[near])
    identity = torch.eye(dim, dtype=x.dtype, device=x.device)
    return torch.where(curvature.isfinite(), curvature, identity)


def _stencil(x: Tensor, axes: Tensor) -> Tensor:
    """`[B, P, d]`: a step each way along each axis, one along each pair, and no step."""
    rows, columns = torch.triu_indices(x.shape[1], x.shape[1], 1, device=x.device)
    return x[:, None] + torch.cat(
        [axes, -axes, axes[:, rows] + axes[:, columns], 0 * axes[:, :1]], 1
    )


def _from_stencil(heights: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The slope and minus the Hessian, in units of those steps."""
    rows, columns = torch.triu_indices(dim, dim, 1, device=heights.device)
    ahead, behind, corners = (heights[:, :-1] - heights[:, -1:]).tensor_split([dim, 2 * dim], 1)
    curvature = (-(ahead + behind)).diag_embed()
    mixed = ahead[:, rows] + ahead[:, columns] - corners
    curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
    # Beside a cliff only one side tells the slope.
    slope = ((ahead - behind) / 2).where(behind.isfinite(), ahead).where(ahead.isfinite(), -behind)
    return slope, curvature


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
    spread = (model.traits.spread * torch.where(model.plain, 1, _OUTWEIGHED))[:, None]
    if ((roots / spread).norm(dim=2) <= _WIDEST).all():
        return roots
    directions, widths, _ = torch.linalg.svd(roots / spread)
    return spread * directions * widths.clamp(1e-150, _WIDEST)[:, None]
