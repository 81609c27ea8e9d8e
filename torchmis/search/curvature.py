"""The curvature at a point, measured along lines that are straight for the user.

Standard coordinates have no bounds, but they bend a thin ridge. So they only give the scale.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.densities.gaussians import free_parameters
from torchmis.model.model import Model
from torchmis.search.derivatives import SMOOTH, least_gain, log_p_at, over_noise

_STEP = 0.1  # the least, in deviations
_OVER_NOISE = {False: 2, True: 0.7}  # a step, for differences and for a cloud that takes d at once
_MOST_GROWTH = 100.0  # of a deviation, in one measurement
_RIGHT_SCALE = 4.0  # the factor within which a basis must suit the curvature that it measured
_WIDEST = 6.0  # a deviation, in those of the prior, which a likelihood may outweigh
_THINNEST = 1e-14  # on the same scale, which floats can still resolve
_TO_THE_BOUND = 0.4  # the share of the way that a step may go; two must fit
_SHEER = 10.0  # how much further one side of a discontinuity falls than the other moves
_POINTS_EACH = 3  # of a regression, for each coefficient; half may lie beyond a discontinuity


class Measured(NamedTuple):
    """The ground at B points."""

    roots: Tensor  # [B, d, d], of Laplace's covariances
    grad: Tensor  # [B, d], along those
    is_scaled: Tensor  # [B], whether the guess was near enough for its differences to be good
    inward: Tensor  # [B, d], a short tangent away from a discontinuity, or NaN if none is near


def along(model: Model, x: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
    """Where `tangents[B, P, d]` lead from `x[B, d]`, and how much each coordinate stretches there.

    Beyond a bound that is NaN.
    """
    x = x[:, None]
    if not model.bounded.any():
        return model.wrap(x + tangents), torch.ones_like(tangents)
    side = torch.where(x > 0, -1, 1)  # the nearer tail has more digits
    rank, density = model.unbent(side * x)
    moved = side * torch.special.ndtri(rank + side * density * tangents)
    moved = moved.where(model.bounded, x + tangents)
    return model.wrap(moved), torch.where(model.bounded, ((moved - x) * (moved + x) / 2).exp(), 1)


def measure(
    model: Model, x: Tensor, log_p: Tensor, roots: Tensor, is_optimised: bool = True
) -> Measured:
    """From guesses `roots[B, d, d]` at the shapes. Only optimised points lie at discontinuities."""
    regresses = _regresses(model)
    # Far below a local mode, rounding would swamp the curvature over a short step.
    step = (model.resolution**0.5 * log_p.abs()).sqrt()[:, None, None]
    step = step.clamp(min=max(_STEP, over_noise(model) * _OVER_NOISE[regresses]))
    widest = (_WIDEST * model.traits.spread).expand_as(x)
    capacity = torch.where(model.bounded, _TO_THE_BOUND * to_the_bound(x), step[..., 0] * widest)
    axes = _within(step * roots, capacity)
    if regresses:
        grad, curvature, inward, error = _regression(model, x, axes.mT, log_p)
    else:
        grad, curvature, inward = _differences(model, x, axes.mT, log_p if is_optimised else None)
        error = 0 * step
    # Where it cannot be measured, the guess is kept.
    guess = step.square() * torch.ones_like(x).diag_embed()
    values, vectors = torch.linalg.eigh(curvature.where(curvature.isfinite(), guess))
    grad, flattest = grad.nan_to_num(0, 0, 0)[:, None] @ vectors, (step / _MOST_GROWTH) ** 2
    # On ground that curves upwards the way on is still uphill. If it is level, it is a plateau.
    sizes = values[:, None].abs()
    # A curvature within its own error never narrows a shape. The surer it is, the more it widens.
    sizes = sizes.where(sizes > error, (error / step).minimum(step).square()).maximum(flattest)
    level = (grad.square() / sizes).sum(2, True) / 2 < least_gain(model, log_p)[:, None, None]
    # Under noise the sign says too little, and a cloud that is far too wide measures nothing.
    plateau = level & (values[:, None] < 0) & (not regresses)
    found = _within(axes @ (vectors * flattest.where(plateau, sizes).rsqrt()), widest)
    grad = (grad * ~plateau) @ vectors.mT @ _in_basis(axes, found)
    change = torch.linalg.svdvals(_in_basis(axes, _within(step * found, capacity)))
    is_scaled = (change[:, 0] < _RIGHT_SCALE) & (change[:, -1] > 1 / _RIGHT_SCALE)
    inward = (inward[:, None] @ axes.mT)[:, 0].where(inward.any(1, keepdim=True), torch.nan)
    return Measured(found, grad[:, 0], is_scaled, inward)


def to_the_bound(x: Tensor) -> Tensor:
    """About how far the edge of a box is from standard coordinates `x`, along the tangent."""
    return 1 / (x.abs() + math.sqrt(2 / math.pi))


def _differences(
    model: Model, x: Tensor, axes: Tensor, tops: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient, minus the Hessian and the way inward, in units of the steps `axes[B, d, d]`."""
    dim, both_ways = model.dim, torch.cat([axes, -axes], 1)
    if model.traits.differentiable:
        at, stretch = along(model, x, torch.cat([both_ways, 0 * axes[:, :1]], 1))
        points, grads = model.evaluate_with_gradient(at.flatten(0, 1))
        log_p = points.log_density().view(at.shape[:2])
        grads = (stretch * grads.view_as(at)).where(log_p.isfinite()[..., None], torch.nan)
        ahead, behind, here = (grads @ axes.mT).split(dim, 1)
        grad, curvature = here[:, 0], (behind - ahead + (behind - ahead).mT) / 4
        # A step may clear a whole spike. The gradients beyond it say nothing, but the values do.
        falls = (log_p[:, -1:] - log_p[:, :-1]).unflatten(1, (2, dim)).sum(1)
        unexplained = falls - 2 * curvature.diagonal(dim1=1, dim2=2).abs()
        curvature += unexplained.where(unexplained > 1, 0).diag_embed()
    else:
        rows, columns = torch.triu_indices(dim, dim, 1, device=x.device)
        steps = [both_ways, axes[:, rows] + axes[:, columns], 0 * axes[:, :1]]
        log_p = log_p_at(model, along(model, x, torch.cat(steps, 1))[0])
        ahead, behind, corners = (log_p[:, :-1] - log_p[:, -1:]).tensor_split([dim, 2 * dim], 1)
        grad, curvature = (ahead - behind) / 2, (-(ahead + behind)).diag_embed()
        mixed = ahead[:, rows] + ahead[:, columns] - corners
        curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
    if tops is None:
        return grad, curvature, 0 * grad
    # A point at a discontinuity has the shape of the ground just inside.
    rises = log_p[:, : 2 * dim] - tops[:, None]
    jumps = (rises < -_SHEER * (1 + rises.roll(dim, 1).abs())).to(x)
    inward = 2 * (jumps[:, dim:] - jumps[:, :dim])
    if (near := jumps.any(1)).any():
        inside, stretch = along(model, x[near], inward[near, None] @ axes[near])
        there, curvature[near], _ = _differences(model, inside[:, 0], stretch * axes[near], None)
        grad[near] = there + (inward[near, None] @ curvature[near])[:, 0]
    return grad, curvature, inward


def _regresses(model: Model) -> bool:
    """Differences share points, so their noise adds up with the dimension. Least squares do not."""
    count = free_parameters(model.dim)
    is_rough = model.noise_level > SMOOTH and not model.traits.differentiable
    return is_rough and model.capacity(count) > count // 2


def _regression(
    model: Model, x: Tensor, axes: Tensor, tops: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `_differences`, from a quadratic through a cloud. Opposite pairs keep skewness out.

    Last is the error `[B, 1, 1]` that the residuals give the curvature's eigenvalues.
    """
    dim = model.dim
    first, second = torch.triu_indices(dim + 1, dim + 1, device=x.device)
    z = torch.randn(_POINTS_EACH * len(first) // 2, dim, dtype=x.dtype, device=x.device)
    z = torch.cat([z, -z])
    at = along(model, x, z @ axes)[0]
    rises = log_p_at(model, at) - tops[:, None]
    quartile = rises.abs().sort(1).values[:, len(z) // 4 - 1, None]
    inside = rises > -_SHEER * (1 + quartile)
    padded = torch.nn.functional.pad(z, (0, 1), value=1)
    terms, upper = padded[:, first] * padded[:, second], x.new_zeros(len(x), dim + 1, dim + 1)

    def fitted(y: Tensor) -> Tensor:
        kept = terms.mT * y.isfinite()[:, None]
        return torch.linalg.solve_ex(kept @ terms, kept @ y.nan_to_num(0)[..., None]).result[..., 0]

    pieces = rises.where(inside, torch.nan).split(model.capacity(terms.numel()))
    upper[:, first, second] = coefficients = torch.cat([fitted(y) for y in pieces])
    squares = (rises - coefficients @ terms.mT).where(inside, 0).square().sum(1)
    # The spectral radius of a symmetric matrix of noise (Wigner 1958).
    error = 2 * (dim * squares / inside.sum(1) / (inside.sum(1) - len(first)).clamp(min=1)).sqrt()
    inward = -(~inside & at.isfinite().all(2)).to(x) @ z
    inward = torch.nn.functional.normalize(inward, dim=1)
    curvature = -(upper + upper.mT)[:, :dim, :dim]
    return upper[:, :dim, dim], curvature, inward, error.nan_to_num(0, 0)[:, None, None]


def _in_basis(basis: Tensor, roots: Tensor) -> Tensor:
    return torch.linalg.solve_ex(basis, roots).result.nan_to_num(0, 0, 0)


def _within(roots: Tensor, limits: Tensor) -> Tensor:
    """With no width beyond the ellipsoid of `limits[B, d]`, and none lost to rounding."""
    directions, widths, _ = torch.linalg.svd(roots / limits[..., None])
    return limits[..., None] * directions * widths.clamp(_THINNEST, 1)[:, None]
