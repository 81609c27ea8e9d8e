"""Multistart optimisation for many targets at once, which finds modes that their fits lost."""

import functools
import math

import torch
from torch import Tensor

from torchmis.densities.gaussians import cholesky
from torchmis.each.targets import Targets
from torchmis.model.model import Points
from torchmis.ops.gradients import finite_or_zero, gradient
from torchmis.ops.shapes import indices_of, map_fields, pick_particles, select
from torchmis.search.bfgs import MAX_FAILURES, BFGSState, line_search
from torchmis.search.derivatives import CONVERGED
from torchmis.search.local_modes import THIN
from torchmis.search.starts import surprise

_STARTS, _FULL_DIMENSIONS = 32, 16  # beyond which there are fewer, since each holds d × d numbers
_DRAWS = 512  # of the prior, from which half of the starts are picked
_STEPS, _STEPS_EACH = 60, 5  # and for each dimension
_SHORTEST, _LONGEST = 1e-5, 0.3  # steps of a difference, in the basis of BFGS


def least_calls(dim: int) -> int:
    """For one target, if it has no gradient and each optimisation takes a few steps."""
    return _DRAWS + 4 * _starts_for(dim) * (dim + 1)


def optimised(targets: Targets, owners: Tensor, x: Tensor) -> tuple[BFGSState, Tensor]:
    """Where optimisations from `x[B, d]` end, and the places of those that ran out of steps."""
    roots = targets.traits.spread.diag().expand(len(owners), -1, -1)
    steps = torch.full_like(owners, _SHORTEST, dtype=x.dtype)
    ends = BFGSState.at(*_measure(targets, owners, roots, steps, x), roots)
    going = indices_of(ends.log_p.isfinite())
    for _ in range(_STEPS + _STEPS_EACH * targets.dim):
        state = select(ends, going)
        slope = state.grad.norm(dim=1)
        is_over = (slope.square() / 2 < CONVERGED) | (state.failures > MAX_FAILURES)
        going, state, slope = going[~is_over], select(state, ~is_over), slope[~is_over]
        if not len(going) or not targets.account.affords(len(going) * (targets.dim + 1)):
            break
        # The density changes by about 1 over such a step, which is more than any noise.
        steps = slope.reciprocal().clamp(_SHORTEST, _LONGEST)
        measure = functools.partial(_measure, targets, owners[going], state.roots, steps)
        state = line_search(state, measure, targets.traits.spread)
        ends = map_fields(lambda old, new, at=going: old.index_put((at,), new), ends, state)
    return ends, going


def local_modes(targets: Targets, owners: Tensor, x: Tensor) -> tuple[Points, Tensor, Tensor]:
    """The same ends, their log-masses, and which fell short of a top."""
    ends, going = optimised(targets, owners, x)
    widths = torch.linalg.svdvals(ends.roots / targets.traits.spread[:, None])
    log_mass = ends.log_p + ends.roots.slogdet().logabsdet + targets.dim * math.log(math.tau) / 2
    # On a thin ridge BFGS takes its own short steps for convergence.
    is_short = (widths[:, -1] < THIN) & ends.log_p.isfinite()
    return ends.points, log_mass, is_short.index_fill(0, going, True)


def _starts_for(dim: int) -> int:
    return max(2, min(_STARTS, _STARTS * _FULL_DIMENSIONS // dim))


def starts(targets: Targets, rows: Tensor, samples: Tensor, top: Tensor) -> Tensor:
    """Draws of the prior: those that the samples' Gaussian least explains, and some at random."""
    draws = targets.evaluate(rows, targets.from_prior(len(rows), _DRAWS))
    is_box = targets.space.mask(lambda of: of.example.natural == "box")
    x, samples = (torch.special.ndtr(at).where(is_box, at) for at in (draws.x, samples))
    mean, size = samples.mean(1, keepdim=True), samples.shape[1]
    scatter = (samples - mean).mT @ (samples - mean) / size
    scatter = scatter + samples.var(1).diag_embed() * (2 * targets.dim > size)
    white = torch.linalg.solve_triangular(cholesky(scatter), (x - mean).mT, upper=False)
    score = surprise(white.square().sum(1) / 2, top[:, None] - draws.log_likelihood)
    score, count = score.where(draws.log_density().isfinite(), -math.inf), _starts_for(targets.dim)
    ranked = score.topk(count // 2).indices
    lots = torch.rand_like(score).where(score.isfinite(), 0).scatter(1, ranked, 1)
    return pick_particles(draws.x, lots.topk(count).indices)


def _measure(
    targets: Targets,
    which: Tensor,
    roots: Tensor,
    steps: Tensor,
    x: Tensor,
    _: Tensor | None = None,
) -> tuple[Points, Tensor]:
    """The points `x[B, d]` of the targets `which[B]`, and their gradients along the roots."""
    if targets.traits.differentiable:
        with torch.enable_grad():
            points = targets.evaluate(which, at := x.detach().requires_grad_()[:, None])
            grad = (gradient(finite_or_zero(points.log_density()), at) @ roots)[:, 0]
    else:
        ahead = x[:, None] + steps[:, None, None] * roots.mT
        points = targets.evaluate(which, torch.cat([x[:, None], ahead], 1))
        grad = (points.log_density()[:, 1:] - points.log_density()[:, :1]) / steps[:, None]
    return map_fields(lambda part: part[:, 0].detach(), points), grad
