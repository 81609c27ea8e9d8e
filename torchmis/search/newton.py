"""Newton's method finishes the climbs, and measures the shapes of their summits.

BFGS learns a shape slowly, and on a thin ridge it stops short or loses its way. A measured
curvature costs more for each step, but it does not depend on the way so far.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import triangular
from torchmis.model.model import Model
from torchmis.ops.shapes import choose, concatenated, indices_of, select
from torchmis.search.bfgs import floor_of_a_step
from torchmis.search.curvature import along, measure
from torchmis.search.derivatives import least_gain
from torchmis.search.iterations import Terrain
from torchmis.search.local_modes import HEIGHT_SLACK, Summits

_MOST_STEPS = 40  # a straight ridge takes under ten, and a thin curved one has no end
_SCALING_STEPS = 5  # that may gain nothing, while the differences find the right scale
_RADII, _SHORTEST = 12, 0.003  # tried at once, from a whole step down to this share of one
_OFF_THE_WALL = 3.0  # a standard coordinate; nearer a wall, differences have no room


def finish(terrain: Terrain, known: Summits, climbs: Summits) -> Summits:
    """The known summits, with their new hits, and the others at which these climbs end."""
    model = terrain.model
    size = model.room(model.dim**2 * (1 if model.traits.differentiable else model.dim))
    for start in range(0, len(climbs.x), size):
        group = _off_the_walls(model, climbs.select(slice(start, start + size)))
        known, ends = _ascend(terrain, known, group)
        known = known.plus(model, ends._replace(factors=triangular(ends.factors)))
    return known


def _ascend(terrain: Terrain, known: Summits, climbs: Summits) -> tuple[Summits, Summits]:
    model, ends, before = terrain.model, [], torch.full_like(climbs.heights, torch.inf)
    for remaining in reversed(range(_MOST_STEPS)):
        climbs, rise, scaled = _step_up(model, climbs)
        # A steady pace is that of a curved ridge, and says how far a climb will get.
        steady = (rise <= before) & (2 * rise > before)
        hopeless = climbs.log_likelihood + rise * remaining < terrain.least
        lost = hopeless & (steady | ~climbs.are_stuck(model))
        creeps = steady & (rise < HEIGHT_SLACK) & (climbs.log_likelihood > terrain.least)
        climbs = climbs._replace(smooth=climbs.smooth | creeps)
        stalled = (rise < least_gain(model, climbs.heights)) | lost | creeps
        over = stalled & (scaled | (remaining < _MOST_STEPS - _SCALING_STEPS)) | (not remaining)
        known, climbs = known.plus_hits(model, climbs.folded(terrain.symmetry))
        ends.append(climbs.select(over & (climbs.hits > 0)))
        if not len(going := indices_of(~over & (climbs.hits > 0))):
            break
        climbs, before = climbs.select(going), rise[going]
    return known, concatenated(ends).distinct(model)


def _off_the_walls(model: Model, climbs: Summits) -> Summits:
    """A steep slope drives a climb into a wall, against which the prior's fall is as nothing."""
    walled = (climbs.x.abs() > _OFF_THE_WALL) & model.walls & climbs.are_stuck(model)[:, None]
    if not walled.any():
        return climbs
    points = model.evaluate(torch.where(walled, _OFF_THE_WALL * climbs.x.sign(), climbs.x))
    moved = climbs._replace(**points._asdict())
    return choose(moved.heights.isfinite(), moved, climbs)


def _step_up(model: Model, climbs: Summits) -> tuple[Summits, Tensor, Tensor]:
    """The climbs, how far each rose, and whether its curvature was measured on the right scale."""
    roots, slope, scaled = measure(model, climbs.x, climbs.heights, climbs.factors)
    level = slope.square().sum(1) / 2 < least_gain(model, climbs.heights)
    climbs = climbs._replace(factors=triangular(roots), smooth=level)
    if level.all():
        return climbs, torch.zeros_like(climbs.heights), scaled

    # A shorter step is cut along the wide axes alone, so that it still lands on the ridge.
    spread = model.traits.spread[:, None]
    axes, widths, turn = torch.linalg.svd(roots / spread)
    newton = widths * (turn @ slope[..., None])[..., 0]
    longest = newton.abs().amax(1)[:, None, None]
    shares = torch.linspace(0, 1, _RADII, dtype=slope.dtype, device=slope.device)
    shortest = _SHORTEST * longest.clamp(max=1)
    radii = longest * (shortest / longest) ** shares[:, None]
    x, stretch = along(model, climbs.x, newton[:, None].clamp(-radii, radii) @ (spread * axes).mT)
    floor = floor_of_a_step(model, climbs.log_prior).masked_fill(level, torch.inf)
    tried = model.evaluate(x.flatten(0, 1), floor.repeat_interleave(_RADII))
    best = tried.log_density().view(-1, _RADII).argmax(1)
    best += _RADII * torch.arange(len(best), device=best.device)
    factors = stretch.flatten(0, 1)[best, :, None] * climbs.factors
    moved = climbs._replace(**select(tried, best)._asdict(), factors=factors)
    rise = (moved.heights - climbs.heights).clamp(min=0)
    moved = moved._replace(smooth=rise < least_gain(model, moved.heights))
    return choose(rise > 0, moved, climbs), rise, scaled
