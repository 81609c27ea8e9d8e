"""Batched BFGS from given starts, and adding the summits that it reaches to an exploration."""

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import triangular
from torchmis.bayes.explore.derivatives import inverse_curvature, resolution, with_differences
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.model.model import Model, Points
from torchmis.bayes.model.symmetry import find_symmetry
from torchmis.ops.shapes import choose, map_fields

_CONVERGED = 0.01  # the gain in log-density that is still to be had
_MAX_FAILURES = 10  # of the line search, in a row
_LARGEST_GROUP = 512
# The curvature is measured at the highest few, and at all within this log-mass of the best.
_ALWAYS_MEASURED, _MAY_MATTER = 8, 20.0
_FEWEST_STEPS, _STEPS_EACH, _COUNTED_DIMENSIONS = 100, 10, 40  # BFGS needs some for each dimension
_ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
_DAMPED = 0.2  # Powell's bound on the curvature that one step may report
_TYPICAL_POINTS = 256  # of the best summit, on which a symmetry is judged


class _Climbers(NamedTuple):
    """The inverse Hessian is kept as a root, in whose basis `slope` is given."""

    x: Tensor  # [B, d]
    log_prior: Tensor
    log_likelihood: Tensor
    roots: Tensor  # [B, d, d]
    slope: Tensor  # [B, d]
    length: Tensor  # of the next step, as a share of Newton's
    radius: Tensor  # the longest step, in deviations of the prior
    failures: Tensor
    unscaled: Tensor  # whether the root is still of the wrong size

    @property
    def heights(self) -> Tensor:
        return self.log_prior + self.log_likelihood


def climb_from(
    model: Model, exploration: Exploration, x: Tensor, shape: Tensor | None = None
) -> Exploration:
    """Climb from `x[B, d]`. `shape[d, d]` is a root of a likely covariance, or the prior's."""
    shape = model.traits.spread.diag() if shape is None else shape
    for group in x.split(min(_LARGEST_GROUP, model.room(model.dim**2))):
        roots = shape.expand(len(group), -1, -1)
        known, ends = _ascend(model, exploration, group, roots, torch.ones_like(group[:, 0]).long())
        exploration = exploration._replace(summits=known)
        exploration = _with_symmetry(model, _confirm(model, exploration, ends))
    return exploration


def _confirm(model: Model, exploration: Exploration, ends: Summits) -> Exploration:
    """BFGS can stop short where its curvature is wrong. So measure that, and climb on with it."""
    known = exploration.summits
    for remaining in (2, 1, 0):
        if not len(ends.x):
            break
        ends = ends.folded(exploration.symmetry).distinct(model)
        best = torch.cat([known.log_mass, ends.log_mass]).max()
        matters = ends.log_mass > best - _MAY_MATTER - model.dim
        matters[:_ALWAYS_MEASURED] = True
        known, ends = known.plus(model, ends.select(~matters)), ends.select(matters)
        ends = ends._replace(factors=inverse_curvature(model, ends.x, ends.heights, ends.factors))
        if remaining:
            so_far = exploration._replace(summits=known)
            known, further = _ascend(model, so_far, ends.x, ends.factors, ends.hits, scaled=True)
            stayed = ends.containing(model, further.x, further.heights)
            settled = ends._replace(hits=0 * ends.hits).hit(stayed, further.hits)
            known = known.plus(model, settled.select(settled.hits > 0))
            ends = further.select(stayed < 0)
    return exploration._replace(summits=known.plus(model, ends))


def _with_symmetry(model: Model, exploration: Exploration) -> Exploration:
    summits, before = exploration.summits, exploration.symmetry
    if len(summits.x) < 2 or (before is not None and len(before.columns) == 1):
        return exploration
    noise = torch.randn(_TYPICAL_POINTS, model.dim, dtype=summits.x.dtype, device=summits.x.device)
    typical = summits.x[0] + noise @ summits.factors[0].mT
    symmetry = find_symmetry(model, typical) if before is None else before.keyed_for(typical)
    if symmetry is None or (before is not None and symmetry.key == before.key):
        return exploration
    summits = Summits.none(model).plus(model, summits.folded(symmetry).distinct(model))
    return exploration._replace(summits=summits, symmetry=symmetry)


def _ascend(
    model: Model,
    exploration: Exploration,
    x: Tensor,
    roots: Tensor,
    hits: Tensor,
    scaled: bool = False,
) -> tuple[Summits, Summits]:
    """The known summits with their new hits, and the ends of the climbs that reached none."""
    known, symmetry, ends = exploration.summits, exploration.symmetry, [Summits.none(model)]
    points, slope = _measure(model, x, roots, torch.full_like(x[:, 0], -math.inf), None)
    ones, alive = torch.ones_like(x[:, 0]), points.log_density().isfinite()
    climbers = _Climbers(*points, roots, slope, ones, ones / 2, 0 * ones, ones.bool() ^ scaled)
    climbers, hits = map_fields(lambda part: part[alive], climbers), hits[alive]
    for steps_left in range(
        _FEWEST_STEPS + _STEPS_EACH * min(model.dim, _COUNTED_DIMENSIONS), -1, -1
    ):
        if not len(hits):
            break
        # A climb is over as soon as it is plainly heading for a known summit.
        aim = climbers.x + (climbers.roots @ climbers.slope[..., None])[..., 0]
        aim = aim if symmetry is None else symmetry.fold(aim)
        index = known.containing(model, aim, climbers.heights)
        index = index.masked_fill(climbers.unscaled | (climbers.failures > 0), -1)
        known = known.hit(index, hits)

        noise = 4 * resolution(model) * climbers.heights.abs()
        converged = climbers.slope.square().sum(1) / 2 < _CONVERGED / 4**climbers.unscaled + noise
        over = converged | (climbers.failures > _MAX_FAILURES) | (steps_left == 0)
        if (over | (index >= 0)).any():
            new, going = over & (index < 0), ~over & (index < 0)
            ended = map_fields(operator.itemgetter(new), climbers)
            place = (ended.x, ended.log_prior, ended.log_likelihood, triangular(ended.roots))
            ends.append(Summits(*place, hits[new], converged[new], ~over[new]))
            climbers, hits = map_fields(operator.itemgetter(going), climbers), hits[going]
        if len(hits):
            climbers = _step(model, climbers)
    return known, map_fields(lambda *parts: torch.cat(parts), *ends)


def _step(model: Model, old: _Climbers) -> _Climbers:
    """One trial of the line search, and the update of BFGS where it succeeded."""
    newton = (old.roots @ old.slope[..., None])[..., 0]
    longest = old.radius / (newton / model.traits.spread).abs().amax(1)
    length = old.length.minimum(longest)
    step = length[:, None] * old.slope
    promised = (step * old.slope).sum(1)
    needed = old.heights + _ARMIJO * promised
    # The prior may fall a long way in all, but no faster than geometrically.
    floor = old.log_prior - 30 - 4 * (model.traits.typical - old.log_prior).clamp(min=0) - model.dim
    x = model.wrap(old.x + length[:, None] * newton)
    points, slope = _measure(model, x, old.roots, needed, floor)

    roots, slope = _update(old, step, slope)
    shortfall = promised - (points.log_density() - old.heights)
    radius = torch.where((longest < old.length) & (shortfall < promised / 4), 2, 1) * old.radius
    ones, accepted = torch.ones_like(length), points.log_density() > needed
    accepted &= roots.isfinite().all(2).all(1)
    moved = _Climbers(*points, roots, slope, ones, radius, 0 * ones, ~ones.bool())
    # After a failure, aim at the top of the parabola through what was seen.
    shorter = length * (promised / (2 * shortfall)).nan_to_num(0).clamp(0.1, 0.5)
    return choose(accepted, moved, old._replace(length=shorter, failures=old.failures + 1))


def _update(old: _Climbers, step: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """BFGS in product form: the new roots, and the new slopes in their basis."""
    change, squared = old.slope - slope, step.square().sum(1, keepdim=True)
    bend = (step * change).sum(1, keepdim=True) / squared
    # The first step sets the scale of all directions. Later ones may only widen them.
    scale = torch.where(
        old.unscaled[:, None] & (bend > 0), bend.clamp(min=1e-4), bend.clamp(0.7, 1)
    )
    change, bend = change / scale, bend / scale
    # A step that met almost no curvature, or the wrong kind, says only to go further that way.
    flat = bend < _DAMPED
    change, bend = torch.where(flat, _DAMPED * step, change), bend.clamp(min=_DAMPED)
    dual = (step * bend.rsqrt() - change / bend) / squared
    roots = torch.baddbmm(old.roots, old.roots @ step[..., None], dual[:, None])
    slope = slope + dual * (step * slope).sum(1, keepdim=True)
    return roots * scale.rsqrt()[..., None], slope * scale.rsqrt()


def _measure(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and their slopes. Differences are taken only above the heights `needed`."""
    if model.traits.differentiable:
        points, slope = model.evaluate_with_slope(x, floor=floor)
        return points, (slope[:, None] @ roots)[:, 0]
    return with_differences(model, x, roots, needed, floor)
