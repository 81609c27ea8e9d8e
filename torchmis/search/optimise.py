"""Climbing from given starts, confirming where the climbs end, and adding those summits."""

import dataclasses

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model, Points
from torchmis.model.symmetry import exact_symmetries, worth_sorting
from torchmis.ops.shapes import indices_of, select
from torchmis.search.exploration import Exploration
from torchmis.search.iterations import Terrain, ascend, merged, without_repeats
from torchmis.search.local_modes import Summits
from torchmis.search.newton import finish
from torchmis.settings import FAR_TOO_HIGH, FEWEST_POINTS

LEADS = 24  # the points of a sample that are climbed from

_LARGEST_GROUP = 512  # of climbs; later groups end early on the summits of earlier ones
# The curvature is measured at the highest few, and at all within this log-mass of the best.
_ALWAYS_MEASURED, _MAY_MATTER = 8, 20.0
_UNCLIMBED, _LIKENESS = 0.05, 5  # a log-density, and how much nearer sorting brings two copies


def climb_from(
    model: Model,
    exploration: Exploration,
    starts: Tensor | Points,
    like: Gaussians | None = None,
    typical: bool = False,
) -> Exploration:
    """Climb from `starts[B, d]`. `like` has a guess at each summit's shape, or one for all.

    Where steps are dear, only the highest start on each hill sets out. `typical` says that the
    starts and their shapes come from the rounds.
    """
    model = dataclasses.replace(model, roughness=exploration.roughness)
    x = starts.x if isinstance(starts, Points) else starts
    roots = (model.traits.spread.diag() if like is None else like.factors).expand(len(x), -1, -1)
    size = min(_LARGEST_GROUP, model.room(model.dim**2))
    for rows in (slice(first, first + size) for first in range(0, len(x), size)):
        terrain, known = Terrain.of(model, exploration), exploration.summits
        hits = torch.ones_like(x[rows, 0], dtype=torch.long)
        if typical or tests_starts(model, exploration):
            points = select(starts, rows) if isinstance(starts, Points) else model.evaluate(x[rows])
            hits = hits * points.log_density().isfinite()
            known, hits = merged(terrain, known, points, hits, hits > 0)
        going = indices_of(hits)
        known, ends, strays = ascend(
            terrain, known, x[rows][going], roots[rows][going], hits[going]
        )
        if typical and not model.traits.differentiable and len(ends.x):
            # The rounds have given the shape. If it holds next to no mass, the climb has lost it.
            shaped = ends.smooth & (ends.log_mass > ends.log_mass.max() - FAR_TOO_HIGH)
            known = known.plus(model, ends.select(shaped).distinct(model))
            ends = ends.select(~shaped)
        summits, strayed = _settled(terrain, known, ends, strays)
        exploration = exploration._replace(summits=summits, strays=exploration.strays + strayed)
        exploration = _with_symmetry(model, exploration)
    return exploration


def tests_starts(model: Model, exploration: Exploration) -> bool:
    """Whether a start sets out only if a valley parts it from all that is higher."""
    return exploration.is_tempered and not model.traits.differentiable


def _settled(
    terrain: Terrain, known: Summits, ends: Summits, strays: Summits
) -> tuple[Summits, int]:
    """All summits, and how many climbs led to none. Those that could matter are finished."""
    model = terrain.model
    known, strays = without_repeats(terrain, known, strays)
    # Several climbs that stuck on one hill may have met a cliff, which its curvature gets past.
    doubted = (strays.hits > 1) | strays.are_stuck(model)
    ends = ends.plus(model, strays.select(doubted)).folded(terrain.symmetry).distinct(model)
    if not len(ends.x):
        return known, int((~doubted).sum())
    best = torch.cat([known.log_mass, ends.log_mass]).max()
    matters = (ends.log_mass > best - _MAY_MATTER - model.dim) | ~ends.smooth
    matters[:_ALWAYS_MEASURED] = True
    known = known.plus(model, ends.select(~matters))
    return finish(terrain, known, ends.select(matters)), int((~doubted).sum())


def _with_symmetry(model: Model, exploration: Exploration) -> Exploration:
    summits, before = exploration.summits, exploration.symmetry
    if len(summits.x) < 2 or (before is not None and len(before.columns) == 1):
        return exploration
    noise = torch.randn(FEWEST_POINTS, model.dim, dtype=summits.x.dtype, device=summits.x.device)
    typical = summits.x[0] + noise @ summits.factors[0].mT
    if (exact := exploration.symmetries) is None:
        has_twins = _has_twins(summits)
        exact = exact_symmetries(model, typical, has_twins)
        exploration = exploration._replace(symmetries=exact if exact or has_twins else None)
    symmetry = worth_sorting(exact, typical) if before is None else before.keyed_for(typical)
    if symmetry is None or (before is not None and symmetry.key == before.key):
        return exploration
    summits = Summits.none(model).plus(model, summits.folded(symmetry).distinct(model))
    return exploration._replace(summits=summits, symmetry=symmetry)


def _has_twins(summits: Summits) -> bool:
    """Whether two have one height and the same numbers in another order, as copies do."""
    heights, order = summits.heights.sort()
    apart, when_sorted = (
        x.diff(dim=0).norm(dim=1) for x in (summits.x[order], summits.x[order].sort(1).values)
    )
    return bool(((heights.diff() < _UNCLIMBED) & (apart > _LIKENESS * when_sorted)).any())
