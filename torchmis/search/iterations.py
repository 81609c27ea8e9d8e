"""Climbers go up in legs of a few steps, and after each only those that may find news go on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.densities.gaussians import free_parameters, triangular
from torchmis.model.model import Model, Points
from torchmis.model.symmetry import Symmetry
from torchmis.ops.shapes import concatenated, indices_of, select
from torchmis.search.basins import uphill
from torchmis.search.bfgs import Climbers, set_out, step_up
from torchmis.search.derivatives import CONVERGED, SMALL_BATCH, false_gain
from torchmis.search.exploration import Exploration
from torchmis.search.local_modes import Summits
from torchmis.settings import FEWEST_POINTS

_CREEPS = 0.15  # the gain in two legs, below which differences are not worth their calls
_MAX_FAILURES = 10  # of the line search, in a row
_FEWEST_STEPS, _STEPS_EACH, _COUNTED_DIMENSIONS = 100, 10, 40  # BFGS needs some for each dimension
# Without gradients and with: the steps of a leg, and those for each dimension that a pace may last.
_LEG, _HORIZON = {False: 3, True: 16}, {False: 3, True: 20}


class Terrain(NamedTuple):
    """Where climbers are, and what is known there besides the summits."""

    model: Model
    flat: Model  # with every box plain, so that a ridge is as straight as the user's
    landmarks: Points  # typical points of the rounds, on the flat
    symmetry: Symmetry | None
    least: float  # the log-likelihood below which a mode cannot matter

    @classmethod
    def of(cls, model: Model, exploration: Exploration) -> "Terrain":
        """From the exploration so far."""
        flat, least = model.flattened(), exploration.least_likelihood(model.tolerance)
        terrain = cls(model, flat, Summits.none(model).points, exploration.symmetry, least)
        if (visit := exploration.tempered) is None or not len(exploration.summits.x):
            return terrain
        rows = visit.sample.resampled(FEWEST_POINTS).unique()
        x, _, log_likelihood = (part[rows] for part in visit.sample)
        return terrain._replace(landmarks=terrain.on_the_flat(x, log_likelihood))

    def fold(self, x: Tensor) -> Tensor:
        """The sorted copy of each point, if labels switch."""
        return x if self.symmetry is None else self.symmetry.fold(x)

    def on_the_flat(self, x: Tensor, log_likelihood: Tensor) -> Points:
        """The sorted copies of these points."""
        x = self.model.space.convert(self.fold(x), self.flat.space)
        return Points(x, self.flat.log_prior(x), log_likelihood)


def ascend(
    terrain: Terrain, known: Summits, x: Tensor, roots: Tensor, hits: Tensor
) -> tuple[Summits, Summits, Summits]:
    """The known summits with their new hits, the ends of the other climbs, and the strays."""
    model, smooth = terrain.model, terrain.model.traits.differentiable
    ends, strays, leg = [Summits.none(model)], [Summits.none(model)], _LEG[smooth]
    if not len(x):
        return known, ends[0], strays[0]
    climbers = set_out(model, x, roots)
    steps = _FEWEST_STEPS + _STEPS_EACH * min(model.dim, _COUNTED_DIMENSIONS)
    hits, earlier = hits * climbers.heights.isfinite(), climbers.heights[:, None].repeat(1, 2)
    for step in range(steps + 1):
        # A climb is over as soon as it is plainly heading for a known summit.
        aim = climbers.x + (climbers.roots @ climbers.slope[..., None])[..., 0]
        index = known.containing(model, terrain.fold(aim), climbers.heights)
        index = index.masked_fill(climbers.unscaled | (climbers.failures > 0), -1)
        known, hits = known.hit(index, hits), hits * (index < 0)

        noise = false_gain(model, climbers.heights)
        converged = climbers.slope.square().sum(1) / 2 < CONVERGED / 4**climbers.unscaled + noise
        lost, level = torch.zeros_like(converged), converged.clone()
        if step and step % leg == 0:
            points, pace = climbers.points, climbers.heights - earlier[:, 0]
            due = (climbers.successes > leg / 2) | (climbers.failures >= leg)
            if (step // leg).bit_count() == 1:  # a test takes a batch, and few pass it late
                known, hits = merged(terrain, known, points, hits, due & ~converged)
            earlier = torch.stack([earlier[:, 1], climbers.heights], 1)
            if step > max(leg, model.dim):  # BFGS has had time to learn the shape
                hope = pace * _HORIZON[smooth] * (model.dim + 1) / (2 * leg)
                lost = climbers.log_likelihood + hope < terrain.least
                converged |= (pace < _CREEPS + noise) & (climbers.failures < leg) & (not smooth)
        over = converged | lost | (climbers.failures > _MAX_FAILURES) | (step == steps)
        if (over := over & (hits > 0)).any():
            # Without gradients even a proper summit is too dear to measure, if it cannot matter.
            low = (climbers.log_likelihood < terrain.least) & ~(converged & smooth)
            ends.append(_as_summits(climbers, hits, converged, over & ~low))
            strays.append(_as_summits(climbers, hits, level, over & low))
        if len(going := indices_of((hits > 0) & ~over)) < len(hits):
            climbers, hits, earlier = select(climbers, going), hits[going], earlier[going]
        # Once the valleys have been tested, a few climbers fill a batch better by Newton's method.
        few = len(hits) * free_parameters(model.dim) <= SMALL_BATCH and not smooth
        if not len(hits) or (few and step >= 2 * leg):
            ends.append(_as_summits(climbers, hits, hits < 0, hits > 0))
            break
        climbers = step_up(model, climbers)
    tops, rest = concatenated(ends), concatenated(strays)
    if not smooth:  # a ripple can end a climb
        known, tops = without_repeats(terrain, known, tops)
    return known, tops, rest


def without_repeats(terrain: Terrain, known: Summits, ends: Summits) -> tuple[Summits, Summits]:
    """Only the highest of the ends on each hill, unless that hill is known."""
    known, hits = merged(terrain, known, ends.points, ends.hits, ends.hits > 0)
    return known, ends._replace(hits=hits).select(hits > 0)


def _as_summits(climbers: Climbers, hits: Tensor, smooth: Tensor, rows: Tensor) -> Summits:
    ends = Summits(*climbers.points, climbers.roots, hits, smooth, torch.zeros_like(smooth)).select(
        rows
    )
    return ends._replace(factors=triangular(ends.factors))


def merged(
    terrain: Terrain, known: Summits, points: Points, hits: Tensor, due: Tensor
) -> tuple[Summits, Tensor]:
    """Points that are `due` hand their hits to a higher one on the same hill."""
    count, rows = len(known.x), len(known.x) + indices_of(due & (hits > 0))
    if not len(rows):
        return known, hits
    log_likelihood = torch.cat(
        [known.log_likelihood, points.log_likelihood.where(hits > 0, -math.inf)]
    )
    every = terrain.on_the_flat(torch.cat([known.x, points.x]), log_likelihood)
    heirs = owners = torch.arange(len(every.x), device=rows.device)
    if len((marks := terrain.landmarks).x):
        at = terrain.flat.space.convert(marks.x, terrain.model.space)
        owners = torch.cat([heirs, known.nearest(terrain.model, at)[0]])
        every = concatenated([every, marks])
    found = uphill(terrain.flat, every, rows)
    heirs = heirs.index_copy(0, rows[found >= 0], owners[found[found >= 0]])
    while not torch.equal(heirs, heirs[heirs]):
        heirs = heirs[heirs]
    totals = torch.zeros_like(heirs).index_add(0, heirs, torch.cat([known.hits, hits]))
    return known._replace(hits=totals[:count]), totals[count:]
