"""Learning a model's traits from a few calls: its gradients, its noise and its angles."""

import dataclasses
import math

import torch
from torch import Tensor

from torchmis.model.model import Model, Points, Traits
from torchmis.ops.shapes import indices_of, rows_of, shown
from torchmis.running.independence import require_independent_rows
from torchmis.settings import SIGNIFICANT

AGREEING_DIGITS = 0.6  # the share of their digits that two ways to one number have in common
COARSE_STEP = 1e-3  # of a difference over noise or in float32, in deviations of the prior

_PROBES = 3  # points, so that one odd place is outvoted
_GRADIENT_ERROR = 0.05  # of a difference, relative to the gradient
_EDGE = 8.2  # of a box, in standard coordinates and to the precision of float64


def probe(model: Model, points: Points) -> Traits:
    """The traits of a model in standard coordinates, from points where its density is not 0."""
    best = points.log_density().topk(min(_PROBES, len(points.x))).indices
    x, before = points.x[best], points.log_likelihood[best]
    again = model.evaluate(x).log_likelihood
    noisy = not agree(model, again, before).all()
    if noisy:
        name = model.journal.run.function.name
        require_independent_rows(name, lambda rows: model.evaluate(x[rows]).log_likelihood, before)
    noise = float((again - before).abs().max()) if noisy else 0.0
    traits = model.traits._replace(noisy=noisy, differentiable=_differentiable(model, x, noise))
    box = model.journal.run.function.box
    if box is not None and box.gradient is not None and not traits.differentiable:
        raise ValueError(
            "the gradient given to BlackBox disagrees with differences of its function, at "
            f"x = {shown(rows_of(model.space.decode(x)[0], 0))}"
        )
    return (
        traits
        if noisy or not model.space.has_prior
        else _with_angles(dataclasses.replace(model, traits=traits), x, before)
    )


def agree(model: Model, first: Tensor, second: Tensor) -> Tensor:
    """Whether log-densities are finite, and equal but for rounding."""
    return (first - second).abs() <= model.resolution**AGREEING_DIGITS * (
        1 + first.abs().minimum(second.abs())
    )


def _differentiable(model: Model, x: Tensor, noise: float) -> bool:
    """Whether autograd works, and agrees with differences. A part may have been detached."""
    if not model.journal.evaluate(x[:1], model.query(tests_gradient=True)).all():
        return False
    length = COARSE_STEP if noise else model.resolution ** (1 - AGREEING_DIGITS)
    step = length * model.traits.spread * torch.randn_like(x)
    up, down = model.evaluate(torch.cat([x + step, x - step])).log_density().chunk(2)
    grad = model.evaluate_with_gradient(x)[1]
    return explains(grad * step, (up - down) / 2, model.rounding(up) + SIGNIFICANT * noise)


def explains(promised: Tensor, rises: Tensor, slack: Tensor) -> bool:
    """Whether gradients times steps `[B, d]` add up to the central differences `rises[B]`."""
    missed = (rises - promised.sum(1)).abs() > _GRADIENT_ERROR * promised.norm(dim=1) + slack
    # A kink or a discontinuity may lie beside some of the points.
    return int(missed.sum()) <= len(rises) // 2


def _with_angles(model: Model, x: Tensor, middle: Tensor) -> Traits:
    """A uniform coordinate wraps if the likelihood depends on it, yet is the same at both ends."""
    space, traits = model.space, model.traits
    boxed = space.mask(lambda of: of.example.natural == "box" and not of.dependent)
    candidates = indices_of(boxed)
    # The very edge is where likelihoods take the log of 0.
    lenient = dataclasses.replace(model, traits=traits._replace(extreme=math.inf), floor=-math.inf)
    for point, value in zip(x, middle, strict=True):
        if not len(candidates):
            return traits
        rows = point.repeat(len(candidates), 1)
        ends = torch.cat([rows.scatter(1, candidates[:, None], edge) for edge in (-_EDGE, _EDGE)])
        low, high = lenient.evaluate(ends).log_likelihood.chunk(2)
        candidates = candidates[agree(model, low, high) & ~agree(model, low, value)]
    edges = space.convert(x.new_tensor([[-_EDGE], [_EDGE]]) * boxed, space.with_natural(boxed))
    wraps = torch.zeros_like(boxed).index_fill(0, candidates, True)
    return traits._replace(starts=edges[0] * wraps, periods=(edges[1] - edges[0]) * wraps)
