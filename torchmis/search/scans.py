"""Scans of one coordinate at a time across its prior, from the best local modes.

They find modes that differ from a known one in a single parameter, such as the period of a signal,
or in one labelled part, even when their basins are far too narrow for a random start. They fail
where all must change at once.
"""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.model.model import Model
from torchmis.model.symmetry import Symmetry
from torchmis.ops.shapes import indices_of
from torchmis.priors.space import Space
from torchmis.search.exploration import Exploration, Search
from torchmis.search.local_modes import SHORT_OF_THE_TOP
from torchmis.search.optimise import LEADS, optimise_from
from torchmis.settings import SIGNIFICANT

_GRIDS = (64, 512, 8192)  # points along an axis; each is tried only if the last was too coarse
_RESOLVED = 16  # points for each bump, below which a grid is refined
_NOISE_RANGE = 2 * SIGNIFICANT  # deviations of the noise, from a trough to a crest
_BUMPS = 12  # optimised from, for each local mode
_WINDOW = 64  # of the finest grid, from which one point is kept when angles turn too
_MOST_SCANS = 24  # among a multitude of modes every scan finds more
# How many scans in a row may find nothing, by whether the finest grid was needed.
_PATIENCE = {False: 1, True: 5}
_INTERVALS = 64  # of equal prior mass, within which a grid is even


def scan(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Scan from the heaviest local mode not yet scanned, until that stops adding mass."""
    model = dataclasses.replace(model, noise_level=exploration.noise_level)
    quantiles = prior_quantiles(model.space, model.capacity(_INTERVALS * model.dim))
    fruitless, rugged = 0, False
    for _ in range(math.ceil(_MOST_SCANS * model.effort)):
        modes = exploration.modes
        # A mode that was found by luck may have siblings that were not.
        lucky = (modes.hits == 1) & (modes.log_mass.softmax(0) > model.tolerance / 4)
        lucky &= ~modes.scanned & (fruitless == 1 and not (rugged or modes.abound))
        tired = fruitless >= _PATIENCE[rugged] * model.effort
        if modes.scanned.all() or (tired and not lucky.any()):
            return
        index = (lucky if lucky.any() else ~modes.scanned).nonzero()[0]
        x, log_top = modes.x[index][0], modes.log_p[index]
        starts, finest = _bumps(model, x, log_top, quantiles)
        if model.periods is not None and len(finest):
            starts = torch.cat([starts, _with_angles(model, x, finest, quantiles)])
        if (symmetry := exploration.symmetry or exploration.overlapping) is not None:
            starts = torch.cat([starts, _recombined(model, x, log_top, modes.x[:LEADS], symmetry)])
        marked = modes._replace(scanned=modes.scanned.index_fill(0, index, True))
        exploration = exploration._replace(modes=marked)
        if len(starts):
            like = modes.select(index).laplace(model)
            exploration = optimise_from(model, exploration, starts, like)
        yield exploration
        gain = exploration.modes.log_mass.logsumexp(0) - modes.log_mass.logsumexp(0)
        # Among a multitude of modes every scan adds some. Only a heavier one is news then.
        if index > 2 and exploration.modes.abound:
            gain = exploration.modes.log_mass.max() - modes.log_mass.max()
        fruitless = 0 if gain > model.tolerance / 2 else fruitless + 1
        rugged |= len(finest) > 0


def _bumps(model: Model, x: Tensor, log_top: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """The best bumps along the axes through `x`, and the axes that needed the finest grid."""
    axes, found, size = torch.arange(model.dim, device=x.device), [], 0
    for size in _GRIDS:
        values = grid(quantiles[axes], size)
        log_p = torch.cat(
            [_profile(model, x, axes[at], values[at]) for at in _groups(model, len(axes), size)]
        )
        padded = torch.nn.functional.pad(log_p, (1, 1), value=-math.inf)
        tops = is_peak(log_p)
        # A solver's noise are no reason to look closer.
        proud = log_p >= padded[:, :-2].maximum(padded[:, 2:]) + _NOISE_RANGE * model.noise_level
        rough = (_RESOLVED * (tops & proud).sum(1) > size) & (size < _GRIDS[-1])
        own = (values - x[axes, None]).abs().argmin(1, keepdim=True)
        tops &= ((torch.arange(size, device=x.device) - own).abs() > 1) & ~rough[:, None]
        found.append((axes[:, None].expand_as(tops)[tops], values[tops], log_p[tops]))
        finest = axes[: len(axes) * (size == _GRIDS[-1])]
        if not len(axes := axes[rough]):
            break
    axes, values, log_p = map(torch.cat, zip(*found, strict=True))
    best = log_p.argsort(descending=True)[:_BUMPS]
    starts = x.repeat(len(best), 1).scatter(1, axes[best, None], values[best, None])
    # Where coordinates act on their own, all the improvements can be had at once.
    tallest = log_top.repeat(model.dim).scatter_reduce(0, axes, log_p, "amax")
    improves = log_p == tallest[axes]
    if improves.sum() > 1:
        # Equal bumps on one axis would race to write it.
        best = x.scatter_reduce(0, axes[improves], values[improves], "amax", include_self=False)
        starts = torch.cat([starts, best[None]])
    return starts, finest


def _with_angles(model: Model, x: Tensor, axes: Tensor, quantiles: Tensor) -> Tensor:
    """The best bumps along these axes when each point also gets a new value of one angle.

    A period shows only at the right phase, which need not be that of the known local mode.
    """
    angles, size, best = indices_of(model.traits.periods > 0), _GRIDS[-1], []
    for axis, values in zip(axes, grid(quantiles[axes], size), strict=True):
        for part in values.split(_WINDOW * max(1, model.capacity(model.dim) // _WINDOW)):
            turned = angles[torch.randint(len(angles), (len(part), 1), device=x.device)]
            turns = torch.rand_like(part)[:, None] * model.traits.periods[turned]
            moved = model.wrap(x.repeat(len(part), 1).scatter_add(1, turned, turns))
            moved[:, axis] = part
            log_p, index = model.evaluate(moved).log_density().view(-1, _WINDOW).max(1)
            rows = index + _WINDOW * torch.arange(len(index), device=x.device)
            # The local mode's own window would only lead back to it.
            own = (part.view(-1, _WINDOW)[:, [0, -1]] - x[axis]).prod(1) <= 0
            best.append((moved[rows], log_p.masked_fill(own, -math.inf)))
    starts, log_p = map(torch.cat, zip(*best, strict=True))
    return starts[log_p.topk(_BUMPS).indices]


def _recombined(
    model: Model, x: Tensor, log_top: Tensor, others: Tensor, symmetry: Symmetry
) -> Tensor:
    """The points above `x` at which one label has the values of a label of another local mode.

    Two planets may each have been found, but only ever beside a false one.
    """
    places, parts = symmetry.columns.mT, others[:, symmetry.columns.mT].flatten(0, 1)
    index = places.repeat_interleave(len(parts), 0)
    mixed = x.repeat(len(index), 1).scatter(1, index, parts.repeat(len(places), 1))
    log_p, best = model.evaluate(mixed).log_density().topk(min(_BUMPS, len(mixed)))
    return mixed[best[log_p > log_top + SHORT_OF_THE_TOP]]


def _groups(model: Model, count: int, size: int) -> list[slice]:
    step = model.capacity(size * model.dim)
    return [slice(start, start + step) for start in range(0, count, step)]


def _profile(model: Model, x: Tensor, axes: Tensor, values: Tensor) -> Tensor:
    """`[axes, size]`: the log-density with one coordinate of `x` set to each of its values."""
    index = axes[:, None].expand_as(values).reshape(-1, 1)
    pieces = zip(
        index.split(model.capacity(1)), values.reshape(-1, 1).split(model.capacity(1)), strict=True
    )
    log_p = [model.evaluate(x.repeat(len(at), 1).scatter(1, at, to)) for at, to in pieces]
    return torch.cat([points.log_density() for points in log_p]).view_as(values)


def prior_quantiles(space: Space, most_each: int) -> Tensor:
    """`[d, _INTERVALS + 1]`, from the least draw of each coordinate to the greatest."""
    each = max(2, min(_INTERVALS, most_each))
    draws = space.sample(_INTERVALS * each + 1)
    return draws.sort(0).values[::each].mT


def grid(quantiles: Tensor, size: int) -> Tensor:
    """Points evenly spaced in each prior, shifted at random so that no two scans share gaps."""
    steps = torch.arange(size, device=quantiles.device) + torch.rand_like(quantiles[:, :1])
    place = steps * (quantiles.shape[1] - 1) / size
    below = place.long().clamp(max=quantiles.shape[1] - 2)
    return quantiles.gather(1, below).lerp(quantiles.gather(1, below + 1), place - below)


def is_peak(log_p: Tensor) -> Tensor:
    """`[axes, size]`: the local maxima of scans."""
    padded = torch.nn.functional.pad(log_p, (1, 1), value=-math.inf)
    return (log_p > padded[:, :-2]) & (log_p >= padded[:, 2:])


def _is_needed(_: Model, exploration: Exploration) -> bool:
    smooth = int(exploration.modes.smooth.sum())
    return smooth > 1 or smooth * exploration.strays > 0


SCANS = Search("scans", _is_needed, scan)
