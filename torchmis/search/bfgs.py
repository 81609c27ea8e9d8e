"""One step of BFGS (Nocedal and Wright 2006, ch. 6) from each of a batch of points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.model.model import FLOOR_MARGIN, FLOOR_RANGES, Model, Points
from torchmis.ops.shapes import choose
from torchmis.search.derivatives import with_differences

_BACKTRACK = (0.1, 0.5)  # the least and the most that is kept of a step that failed

_FIRST_RADIUS = 0.5
_CAUTIOUS_RADIUS = 0.125  # where steps are cheap, since a long one can leave a small basin
MAX_FAILURES = 10  # of the line search, in a row
_AS_PROMISED = 0.25  # the share of its gain that a step may lack, and still earn a longer one
_FLATTEST_FIRST, _FLATTEST_LATER = 1e-4, 0.7  # curvatures that a step may give to all directions
_ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
_SHEER = 1e3  # a gradient that grows by this factor at once was measured across a discontinuity
_DAMPED = 0.2  # Powell's bound on the curvature that one step may report


class BFGSState(NamedTuple):
    """The inverse Hessian is kept as a root, in whose basis `grad` is given."""

    x: Tensor  # [B, d]
    log_prior: Tensor
    log_likelihood: Tensor
    roots: Tensor  # [B, d, d]
    grad: Tensor  # [B, d]
    length: Tensor  # of the next step, as a share of Newton's
    radius: Tensor  # the longest step, in deviations of the prior
    failures: Tensor  # of the line search, in a row
    successes: Tensor
    unscaled: Tensor  # whether the root is still of the wrong size

    @classmethod
    def at(
        cls, points: Points, grad: Tensor, roots: Tensor, radius: float = _FIRST_RADIUS
    ) -> "BFGSState":
        """Before any step, with guesses `roots[B, d, d]` at the shapes of the modes."""
        ones, grad = torch.ones_like(points.log_prior), grad.nan_to_num(0, 0, 0)
        return cls(*points, roots, grad, ones, radius * ones, 0 * ones, 0 * ones, ones.bool())

    @property
    def points(self) -> Points:
        return Points(self.x, self.log_prior, self.log_likelihood)

    @property
    def log_p(self) -> Tensor:
        return self.log_prior + self.log_likelihood


Measure = Callable[[Tensor, Tensor], tuple[Points, Tensor]]
"""From `x[B, d]` and the log-densities that they must beat, to their points and gradients."""


def bfgs_start(model: Model, x: Tensor, roots: Tensor) -> BFGSState:
    """The state at `x[B, d]`."""
    needed = torch.full_like(x[:, 0], -math.inf)
    radius = _CAUTIOUS_RADIUS if model.traits.differentiable else _FIRST_RADIUS
    return BFGSState.at(*_measure(model, x, roots, needed, None), roots, radius)


def bfgs_step(model: Model, old: BFGSState) -> BFGSState:
    """`line_search` on a model."""

    def measure(x: Tensor, needed: Tensor) -> tuple[Points, Tensor]:
        floor = floor_of_a_step(model, old.log_prior)
        return _measure(model, model.wrap(x), old.roots, needed, floor)

    return line_search(old, measure, model.traits.spread)


def line_search(old: BFGSState, measure: Measure, spread: Tensor) -> BFGSState:
    """One trial step, and the update of BFGS where it succeeded. `spread` is the prior's."""
    newton = (old.roots @ old.grad[..., None])[..., 0]
    longest = old.radius / (newton / spread).abs().amax(1)
    length = old.length.minimum(longest)
    step = length[:, None] * old.grad
    promised = (step * old.grad).sum(1)
    needed = old.log_p + _ARMIJO * promised
    points, grad = measure(old.x + length[:, None] * newton, needed)
    sheer = grad.abs() >= _SHEER * (1 + old.grad.norm(dim=1, keepdim=True))
    roots, grad = _update(old, step, grad.where(grad.isfinite() & ~sheer, old.grad))

    shortfall = promised - (points.log_density() - old.log_p)
    radius = (
        torch.where((longest < old.length) & (shortfall < _AS_PROMISED * promised), 2, 1)
        * old.radius
    )
    ones, accepted = torch.ones_like(length), points.log_density() > needed
    accepted &= roots.isfinite().all(2).all(1)
    moved = BFGSState(*points, roots, grad, ones, radius, 0 * ones, old.successes + 1, ~ones.bool())
    # After a failure, aim at the top of the parabola through what was seen.
    shorter = length * (promised / (2 * shortfall)).nan_to_num(0).clamp(*_BACKTRACK)
    return choose(accepted, moved, old._replace(length=shorter, failures=old.failures + 1))


def floor_of_a_step(model: Model, log_prior: Tensor) -> Tensor:
    """The prior may fall a long way in all, but no faster than geometrically."""
    fallen = (model.traits.typical - log_prior).clamp(min=0)
    return log_prior - FLOOR_MARGIN - FLOOR_RANGES * fallen - model.dim


def _update(old: BFGSState, step: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """BFGS in product form: the new roots, and the new gradients in their basis."""
    change, squared = old.grad - grad, step.square().sum(1, keepdim=True)
    bend = (step * change).sum(1, keepdim=True) / squared
    # The first step sets the scale of all directions. Later ones may only widen them.
    first = old.unscaled[:, None] & (bend > 0)
    scale = torch.where(first, bend.clamp(min=_FLATTEST_FIRST), bend.clamp(_FLATTEST_LATER, 1))
    change, bend = change / scale, bend / scale
    # A step that met almost no curvature, or the wrong kind, says only to go further that way.
    flat = bend < _DAMPED
    change, bend = torch.where(flat, _DAMPED * step, change), bend.clamp(min=_DAMPED)
    dual = (step * bend.rsqrt() - change / bend) / squared
    roots = torch.baddbmm(old.roots, old.roots @ step[..., None], dual[:, None])
    grad = grad + dual * (step * grad).sum(1, keepdim=True)
    return roots * scale.rsqrt()[..., None], grad * scale.rsqrt()


def _measure(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and their gradients. Differences are taken only above `needed`."""
    if model.traits.differentiable:
        points, grad = model.evaluate_with_gradient(x, floor=floor)
        return points, (grad[:, None] @ roots)[:, 0]
    return with_differences(model, x, roots, needed, floor)
