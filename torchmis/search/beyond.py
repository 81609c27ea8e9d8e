"""Looking for modes beyond the prior's draws, where the likelihood alone leads."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model, Points
from torchmis.ops.floats import TINY
from torchmis.ops.shapes import concatenated, map_fields, pick_particles, select
from torchmis.search import rays
from torchmis.search.artefacts import is_rounding, without_artefacts
from torchmis.search.exploration import Exploration, Search
from torchmis.search.likelihood_peaks import likelihood_peaks
from torchmis.search.local_modes import LocalModes
from torchmis.search.optimise import LEADS, optimise_from
from torchmis.settings import ENOUGH_HITS

_STARTS = 4  # rays, from whose highest points the likelihood is optimised
_PULLED = 0.5  # the likelihood's slope at a mode, in its deviations, that shows a conflict
_AROUND = 4  # pairs of rays that follow such a slope from draws near a mode
_APART = 2.0  # deviations of the prior, by which a coordinate must have moved to count


def look_beyond(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Send out rays. From where they rise, optimise the likelihood, and then the posterior."""
    origin, root, pull = _origin(model, exploration)
    found = rays_from(model, exploration, origin, pull @ root.mT)
    yield (exploration := exploration._replace(rays=(origin, found)))
    log_likelihood, best = found.log_likelihood.where(rays.rises(found), -math.inf).max(1)
    risen = log_likelihood.topk(min(_STARTS, int(log_likelihood.isfinite().sum()))).indices
    starts, known = found.x[risen, best[risen]], exploration.modes
    roots = model.traits.spread.diag().expand(len(starts), -1, -1)
    # Those rays leave a thin ridge at once, but an optimisation in the mode's shape can follow it.
    if len(known.x) and pull.norm() > _PULLED:
        ahead = _along_their_ridges(model, exploration, known.select(slice(1)))
        starts, roots = torch.cat([starts, ahead]), torch.cat([roots, root[None]])
    if len(starts):
        ends, log_p = likelihood_peaks(model, exploration, starts, roots)
        ends = ends[log_p.argsort(descending=True)]
        is_far = (ends - origin.x).abs() > _APART * model.traits.spread
        # Each coordinate may be better off with the prior or with the data.
        far = is_far[0].diag()[is_far[0]][: LEADS // 2]
        mixed = [ends[0].where(far, origin.x), origin.x.where(far, ends[0])] if len(far) > 1 else []
        starts = torch.cat([starts[: len(risen)], ends[is_far.any(1)], *mixed])
        like = Gaussians(pull[:, 0], origin.x, root[None]) if len(known.x) else None
        yield (exploration := _led_to(model, exploration, starts, like))
    if len(known.x) > 1 and is_beyond(model, exploration):
        # What led beyond the prior from one mode may do so from each of the others.
        ahead = _along_their_ridges(model, exploration, known)
        ends, _ = likelihood_peaks(model, exploration, ahead, known.factors)
        yield _led_to(model, exploration, ends, known.laplace(model))


def is_beyond(model: Model, exploration: Exploration) -> bool:
    """Whether the best mode is further out than every draw, in all or in one coordinate alone."""
    if not (len(exploration.modes.x) and _is_needed(model, exploration)):
        return False
    modes, (low, high) = exploration.modes, exploration.draws.x.aminmax(dim=0)
    is_outside = ((modes.x[0] < low) | (modes.x[0] > high)) & rays.unbounded(model.space)
    return bool(is_outside.any() | (modes.log_prior[0] < model.traits.rare))


def moved_out(model: Model, exploration: Exploration, starts: Points) -> Points:
    """The siblings of such a mode lie out there too, so the last half of the starts follow it."""
    if len(starts.x) < 2 or not is_beyond(model, exploration):
        return starts
    best, half = exploration.modes.x[0], len(starts.x) // 2
    is_far = (best - exploration.draws.x.mean(0)).abs() > _APART * model.traits.spread
    moved = model.evaluate(best.where(is_far & rays.unbounded(model.space), starts.x[half:]))
    return concatenated(
        [select(starts, slice(half)), select(moved, moved.log_density().isfinite())]
    )


def _led_to(
    model: Model, before: Exploration, starts: Tensor, like: Gaussians | None
) -> Exploration:
    """With the modes at which these starts end, unless one is an artefact."""
    exploration = without_artefacts(model, before, optimise_from(model, before, starts, like))
    if exploration is before:
        return before
    modes = exploration.modes
    index = before.modes.containing(model, modes.x, modes.log_p)
    # These starts were not left to luck, so neither a new mode nor a known one says anything of
    # those that are unseen.
    hits = torch.nn.functional.pad(before.modes.hits, (0, 1), value=ENOUGH_HITS)[index]
    return exploration._replace(modes=modes._replace(hits=hits))


def _origin(model: Model, exploration: Exploration) -> tuple[Points, Tensor, Tensor]:
    """The best point `[1]`, a root of its covariance, and the likelihood's gradient along that."""
    draws, modes, spread = exploration.draws, exploration.modes, model.traits.spread
    origin, root = select(draws, draws.log_density().argmax()[None]), spread.diag()
    if len(modes.x):
        origin, root = select(modes.points, slice(1)), modes.factors[0]
    return origin, root, _slope_at(model, exploration, origin.x) @ root


def _slope_at(model: Model, exploration: Exploration, tops: Tensor) -> Tensor:
    """The likelihood's, which at a mode is opposite to the prior's."""
    away = (tops - exploration.draws.x.mean(0)) * rays.unbounded(model.space)
    return away / model.traits.spread.square()


def _along_their_ridges(model: Model, exploration: Exploration, modes: LocalModes) -> Tensor:
    """`[K, d]`: the highest rise on rays the way that each mode is pulled, or else its top.

    A top may lie on a cliff's edge, where neither a ray nor an optimisation gets anywhere. So the
    rays set out from draws around it.
    """
    ways = _slope_at(model, exploration, modes.x)[:, None] @ modes.factors @ modes.factors.mT
    ways = ways / (ways / model.traits.spread).abs().amax(2, True).clamp(min=TINY)
    around = torch.randn_like(ways.repeat(1, _AROUND, 1)) @ modes.factors.mT
    origins = modes.x[:, None] + torch.cat([around, -around], 1)
    found = _followed(
        model, exploration, origins.flatten(0, 1), ways.expand_as(origins).flatten(0, 1)
    )
    heights = found.log_likelihood.where(rays.rises(found), -math.inf).view(len(ways), -1)
    highest, best = heights.max(1, keepdim=True)
    x = pick_particles(found.x.view(len(ways), -1, model.dim), best)[:, 0]
    return x.where(highest > modes.log_likelihood[:, None], modes.x)


def rays_from(model: Model, exploration: Exploration, origin: Points, pull: Tensor) -> Points:
    """The points on the rays."""
    ways = rays.directions(rays.unbounded(model.space), model.traits.spread, pull)[0]
    ways = ways[torch.randperm(len(ways), device=ways.device)[: model.capacity(model.dim)]]
    return _followed(model, exploration, origin.x.expand_as(ways), ways)


def _followed(model: Model, exploration: Exploration, origins: Tensor, ways: Tensor) -> Points:
    """A ray that rises into rounding errors is dropped."""

    def evaluate(_: Tensor, x: Tensor) -> Points:
        points = model.restated(model.evaluate(x.flatten(0, 1)))
        return map_fields(lambda part: part.unflatten(0, x.shape[:2]), points)

    found = rays.follow(evaluate, origins, model.reach * ways)
    risen = rays.rises(found)
    is_false = risen.masked_scatter(risen, is_rounding(model, exploration, found.x[risen]))
    log_likelihood = found.log_likelihood.masked_fill(is_false.any(1, keepdim=True), -math.inf)
    return found._replace(log_likelihood=log_likelihood)


def _is_needed(model: Model, _: Exploration) -> bool:
    return bool(rays.unbounded(model.space).any())


BEYOND = Search("rays beyond the prior", _is_needed, look_beyond)
