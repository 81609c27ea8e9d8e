"""Local optimisation from given starts: BFGS, then Newton's method, and the modes that it adds."""

import dataclasses

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model, Points
from torchmis.model.symmetry import exact_symmetries, worth_sorting
from torchmis.ops.shapes import indices_of, select
from torchmis.search.exploration import Exploration
from torchmis.search.iterations import Landscape, ascend, merged, without_repeats
from torchmis.search.local_modes import LocalModes
from torchmis.search.newton import finish, newton_step
from torchmis.settings import FEWEST_POINTS

LEADS = 24  # the points of a sample that are optimised from

_NEARBY = 0.05  # in deviations of the prior: the ground measured at a start, all on one hill
_LARGEST_GROUP = 512  # of optimisations; later groups end early on the local modes of earlier ones
# Without gradients, the curvature is measured at the highest few and within this log-mass of them.
_ALWAYS_MEASURED, _MAY_MATTER = 8, 20.0
_SAME_LOG_P, _LIKENESS = 0.05, 5  # a log-density, and how much nearer sorting brings two copies


def optimise_from(
    model: Model,
    exploration: Exploration,
    starts: Tensor | Points,
    like: Gaussians | None = None,
    typical: bool = False,
) -> Exploration:
    """Optimise from `starts[B, d]`. `like` has a guess at each local mode's shape, or one for all.

    Where steps are dear, only the highest start on each hill sets out.
    `typical` says that the starts and their shapes come from the rounds.
    """
    model = dataclasses.replace(model, noise_level=exploration.noise_level, forgives=True)
    x = starts.x if isinstance(starts, Points) else starts
    roots = (model.traits.spread.diag() if like is None else like.factors).expand(len(x), -1, -1)
    size = min(_LARGEST_GROUP, model.capacity(model.dim**2))
    for rows in (slice(first, first + size) for first in range(0, len(x), size)):
        landscape, known = Landscape.of(model, exploration), exploration.modes
        hits = torch.ones_like(x[rows, 0], dtype=torch.long)
        if typical or tests_starts(model, exploration):
            points = select(starts, rows) if isinstance(starts, Points) else model.evaluate(x[rows])
            hits = hits * points.log_density().isfinite()
            known, hits = merged(landscape, known, points, hits, hits > 0)
        going = indices_of(hits)
        known, ends, strays = ascend(
            landscape, known, x[rows][going], roots[rows][going], hits[going]
        )
        modes, strayed = _settled(landscape, known, ends, strays)
        exploration = exploration._replace(modes=modes, strays=exploration.strays + strayed)
        exploration = _with_symmetry(model, exploration)
    return exploration


def after_a_newton_step(model: Model, exploration: Exploration, starts: Points) -> Exploration:
    """Optimise from where one of Newton's steps leads, in the shape that it measured.

    That step aims at the top of the start's own hill, even if another covers the way there.
    """
    model = dataclasses.replace(model, noise_level=exploration.noise_level, forgives=True)
    roots = (_NEARBY * model.traits.spread).diag().expand(len(starts.x), -1, -1)
    unset = torch.zeros_like(starts.log_prior, dtype=torch.bool)
    iterates = LocalModes(*starts, roots, unset.long() + 1, unset, unset)
    landed = newton_step(model, iterates, is_optimised=False)[0]
    return optimise_from(model, exploration, landed.points, landed.laplace(model))


def tests_starts(model: Model, exploration: Exploration) -> bool:
    """Whether a start sets out only if a valley parts it from all that is higher."""
    return exploration.is_tempered and not model.traits.differentiable


def _settled(
    landscape: Landscape, known: LocalModes, ends: LocalModes, strays: LocalModes
) -> tuple[LocalModes, int]:
    """All modes, and how many starts led to none. Those that could matter are finished."""
    model = landscape.model
    known, strays = without_repeats(landscape, known, strays)
    # Several that stuck on one hill may have met a discontinuity, which Newton's method gets past.
    retried = (strays.hits > 1) | strays.are_stuck(model)
    ends = ends.plus(model, strays.select(retried)).folded(landscape.symmetry).distinct(model)
    if not len(ends.x):
        return known, int((~retried).sum())
    best = torch.cat([known.log_mass, ends.log_mass]).max()
    matters = (ends.log_mass > best - _MAY_MATTER - model.dim) | ~ends.smooth
    # On a ridge BFGS can take its own short steps for convergence, however far off the top is.
    matters |= model.traits.differentiable
    matters[:_ALWAYS_MEASURED] = True
    known = known.plus(model, ends.select(~matters))
    return finish(landscape, known, ends.select(matters)), int((~retried).sum())


def _with_symmetry(model: Model, exploration: Exploration) -> Exploration:
    modes, before = exploration.modes, exploration.symmetry
    if len(modes.x) < 2 or (before is not None and len(before.columns) == 1):
        return exploration
    noise = torch.randn(FEWEST_POINTS, model.dim, dtype=modes.x.dtype, device=modes.x.device)
    typical = modes.x[0] + noise @ modes.factors[0].mT
    if (exact := exploration.symmetries) is None:
        has_twins = _has_twins(modes)
        exact = exact_symmetries(model, typical, has_twins)
        exploration = exploration._replace(symmetries=exact if exact or has_twins else None)
    symmetry = worth_sorting(exact, typical) if before is None else before.keyed_for(typical)
    if symmetry is None or (before is not None and symmetry.key == before.key):
        return exploration
    modes = LocalModes.none(model).plus(model, modes.folded(symmetry).distinct(model))
    return exploration._replace(modes=modes, symmetry=symmetry)


def _has_twins(modes: LocalModes) -> bool:
    """Whether two have one log-density and the same numbers in another order, as copies do."""
    log_p, order = modes.log_p.sort()
    apart, when_sorted = (
        x.diff(dim=0).norm(dim=1) for x in (modes.x[order], modes.x[order].sort(1).values)
    )
    return bool(((log_p.diff() < _SAME_LOG_P) & (apart > _LIKENESS * when_sorted)).any())
