"""Following curved ridges to their tops, by the ravine method (Gelfand and Tsetlin 1961).

On such a ridge each of Newton's steps gains little, so an optimisation is given up, or seems to
have converged, far below a top that may hold much of Z. So a local mode that is light or
unfinished leaps ahead along its last stride, and Newton's steps bring it back to the ridge.
"""

import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.densities.gaussians import shortest
from torchmis.estimators.findings import Finding, stopped_early
from torchmis.model.model import Model
from torchmis.ops.shapes import choose, concatenated, indices_of
from torchmis.search.curvature import along
from torchmis.search.derivatives import SMOOTH, false_gain
from torchmis.search.exploration import Exploration, Search
from torchmis.search.iterations import Landscape, without_repeats
from torchmis.search.local_modes import SHORT_OF_THE_TOP, LocalModes
from torchmis.search.newton import finish, group_size, newton_step
from torchmis.search.optimise import LEADS
from torchmis.settings import ENOUGH_HITS

_NAME = "following ridges"
_LIGHT = 0.02  # a share of Z, for which a round makes too few draws to correct it
_FOLLOWED = 10  # of the doubtful modes, by each of two rankings
_SHARE = 0.5  # of the calls so far, that those may take
_MOST_LEAPS = 150  # a fall of a million in log-density takes about 50
_PATIENCE = 6  # leaps, in which a ridge must rise
_CORRECTIONS = 2  # the first of Newton's steps finds the ridge, and the second its direction
_LONGER, _SHORTER = 2.0, 0.25  # the next leap, after one that rose and one that did not


def follow_ravines(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """From the doubtful modes, then from all that stuck low, while most of a batch come free.

    A batch is a random sample, so if it all arrives at known modes it speaks for the rest.
    """
    model = dataclasses.replace(model, noise_level=exploration.noise_level)
    modes, size = exploration.modes, min(LEADS, group_size(model))
    doubtful, are_stuck = _doubtful(model, exploration), exploration.stuck(model)
    lots = modes.hits / torch.empty_like(modes.log_p).exponential_()
    waiting = modes.select(are_stuck).select(lots[are_stuck].argsort(descending=True))
    landscape, known = Landscape.of(model, exploration), modes.select(~are_stuck & ~doubtful)
    if doubtful.any():  # the neck of a funnel rises for ever, so these get a limit
        known = _followed(landscape, known, modes.select(doubtful), _SHARE * model.account.spent)
        yield (exploration := exploration._replace(modes=known.plus(model, waiting)))
    while len(waiting.x):
        before, batch = known.log_mass.logsumexp(0), waiting.select(slice(size))
        known = _followed(Landscape.of(model, exploration), known, batch)
        is_fruitless = known.log_mass.logsumexp(0) < before + model.tolerance / 2
        again = exploration._replace(modes=known).stuck(model)
        rest = waiting.select(slice(0) if is_fruitless and not again.any() else slice(size, None))
        known, waiting = known.select(~again), concatenated([known.select(again), rest])
        yield (exploration := exploration._replace(modes=known.plus(model, waiting)))
        if is_fruitless and 2 * again.sum() > len(batch.x):
            break


def stuck(model: Model, exploration: Exploration) -> tuple[Finding, ...]:
    """A finding, if runs gave up on a ridge too thin to follow. Its top could be anywhere."""
    if (count := int(exploration.modes.hits[exploration.stuck(model)].sum())) < ENOUGH_HITS:
        return ()
    return (
        stopped_early(f"{count} optimisations stuck on thin ridges, away from the known modes"),
    )


def _doubtful(model: Model, exploration: Exploration) -> Tensor:
    """`[K]`: the highest and the most often hit of those that are light, or are no tops."""
    modes, count = exploration.modes, min(_FOLLOWED, group_size(model))
    doubtful = (modes.log_mass.softmax(0) < _LIGHT) | modes.are_stuck(model)
    rows = indices_of(doubtful & ~exploration.stuck(model))
    chosen = [
        score[rows].topk(min(count, len(rows))).indices for score in (modes.log_p, modes.hits)
    ]
    return torch.zeros_like(doubtful).index_fill(0, rows[torch.cat(chosen)], True)


def _followed(
    landscape: Landscape, known: LocalModes, iterates: LocalModes, calls: float = math.inf
) -> LocalModes:
    """The known modes, with their new hits, and the others at which these iterates end."""
    model, ends, strides = landscape.model, [], torch.zeros_like(iterates.x)
    earlier = torch.full_like(iterates.log_p, -torch.inf)[:, None].repeat(1, _PATIENCE)
    most = model.account.spent + calls
    for remaining in reversed(range(_MOST_LEAPS)):
        earlier = torch.cat([earlier[:, 1:], iterates.log_p[:, None]], 1)
        iterates, strides = _leap(model, iterates, strides)
        over = iterates.log_p - earlier[:, 0] < SHORT_OF_THE_TOP + false_gain(model, iterates.log_p)
        # Without noise, one measurement shows a top.
        over |= iterates.smooth & (model.noise_level < SMOOTH)
        over |= not remaining or model.account.spent > most
        known, left = known.plus_hits(model, iterates.folded(landscape.symmetry))
        ends.append(left.select(over & (left.hits > 0)))
        if not len(going := indices_of(~over & (left.hits > 0))):
            break
        iterates, strides, earlier = iterates.select(going), strides[going], earlier[going]
    return finish(landscape, *without_repeats(landscape, known, concatenated(ends)))


def _leap(model: Model, iterates: LocalModes, strides: Tensor) -> tuple[LocalModes, Tensor]:
    """Those that rose in their new places, and the next strides `[B, d]`."""
    landed = model.evaluate(along(model, iterates.x, strides[:, None])[0][:, 0])
    is_alive = landed.log_density().isfinite()
    trial = choose(is_alive, iterates._replace(**landed._asdict()), iterates)
    for _ in range(_CORRECTIONS):
        trial = newton_step(model, trial)[0]
    (start, _), (end, slopes) = model.unbent(iterates.x), model.unbent(trial.x)
    made = shortest(end - start, model.periods) / slopes
    rose = trial.log_p >= iterates.log_p
    growth = torch.where(rose & is_alive, _LONGER, _SHORTER)[:, None]
    strides = growth * made.where(rose[:, None], strides)
    # Where Newton's steps cannot move it at all, it may be wedged at a kink, and tries any way out.
    shake = (iterates.factors @ torch.randn_like(strides)[..., None])[..., 0]
    return choose(rose, trial, iterates), strides.where(strides.any(1, keepdim=True), shake)


def _is_needed(model: Model, exploration: Exploration) -> bool:
    """After its first run, only for the ends that other searches have left stuck since."""
    if _NAME in exploration.done:
        return exploration.done[-1] != _NAME and bool(stuck(model, exploration))
    return bool((exploration.stuck(model) | _doubtful(model, exploration)).any())


RAVINES = Search(_NAME, _is_needed, follow_ravines, repeats=True)
