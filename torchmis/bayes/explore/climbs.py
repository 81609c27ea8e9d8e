"""Climbs from draws of the prior, in batches that double until they find nothing new.

They find any mode whose slopes cover a fair part of the prior, however narrow its top. They fail
where there are too many local maxima, or no slopes.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.bayes.explore.ascent import climb_from
from torchmis.bayes.explore.basins import with_shared_hits
from torchmis.bayes.explore.exploration import Exploration, Search
from torchmis.bayes.explore.prior_draws import with_draws
from torchmis.bayes.explore.summits import Summits, most_summits
from torchmis.bayes.model.model import Model

_FIRST_BATCH = 6
# The fewest starts, while there seems to be one summit and once there are several.
_FEWEST = {False: 48, True: 248}
_DRAWS_PER_START, _MOST_DRAWS = 12, 8192
_GRADIENTS = 500_000  # that the batches may cost
_ENOUGH_HITS = 3  # a summit of the same basin size is then missed about once in e³ = 20
_FULL_DIMENSIONS = 100  # beyond which each climb is so dear that there are fewer


def climb(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Go on until every summit that matters was hit three times, while there is hope of that."""
    size, total, calls = _FIRST_BATCH, 0, model.ledger.usage.calls
    allowed = _GRADIENTS * model.effort * (1 if model.traits.differentiable else 3)
    used = exploration.draws.x[:0]
    while True:
        before = exploration.summits
        starts = _starts(model, exploration, size, used)
        # The best summit's shape speeds a climb, and the prior's lets it go its own way.
        shape = before.factors[0] if len(before.x) == 1 and before.smooth[0] else None
        exploration = climb_from(model, exploration, starts, shape)
        yield exploration

        summits, spent = exploration.summits, model.ledger.usage.calls - calls
        used, total, size = torch.cat([used, starts]), total + size, total + size + _FIRST_BATCH
        several = len(summits.x) > 1 and not exploration.summits_mislead
        fewest = math.ceil(_FEWEST[several] * model.effort * min(1, _FULL_DIMENSIONS / model.dim))
        # Batches follow one another, so a problem that looks simple gets all the rest at once.
        if total < fewest:
            size = min(size, fewest - total) if several else fewest - total
        else:
            if not _saturated(model, summits):
                summits = with_shared_hits(model, summits, summits.log_mass.softmax(0))
                yield (exploration := exploration._replace(summits=summits))
            if (
                2 * spent > allowed
                or _hopeless(model, summits, total)
                or _saturated(model, summits)
            ):
                return
        if not len(starts) or spent > allowed:
            return
        wanted = min(_DRAWS_PER_START * (total + size), math.ceil(_MOST_DRAWS * model.effort))
        missing = max(wanted * several, 2 * (total + size)) - exploration.num_draws
        exploration = with_draws(model, exploration, missing) if missing > 0 else exploration


def _saturated(model: Model, summits: Summits) -> bool:
    return summits.share_hit_less_than(_ENOUGH_HITS) < model.tolerance / 2


def _hopeless(model: Model, summits: Summits, climbs: int) -> bool:
    """There are too many summits to list, or most climbs end at no proper one."""
    once, twice = (int((summits.hits == times).sum()) for times in (1, 2))
    # Chao's estimate of how many there are, as of species from a catch.
    too_many = len(summits.x) + once * (once - 1) / (2 * twice + 2) > most_summits(model)
    return too_many or bool(summits.hits[~summits.smooth].sum() > climbs / 2)


def _starts(model: Model, exploration: Exploration, size: int, used: Tensor) -> Tensor:
    """Unused draws: the most surprising, the highest, and some at random."""
    draws = exploration.draws
    fresh = ~torch.isin(draws.x[:, 0], used[:, 0])
    rankings = [(draws.log_density(), size // 4), (torch.rand_like(draws.log_prior), size)]
    if len(exploration.summits.x):
        rankings.insert(0, (_surprise(model, exploration), size // 2))
    chosen = torch.zeros_like(fresh)
    for score, count in rankings:
        count = min(count, size - int(chosen.sum()), int((fresh & ~chosen).sum()))
        score = score.nan_to_num(-1e300).masked_fill(~fresh | chosen, -math.inf)
        chosen[score.topk(count).indices] = True
    return draws.x[chosen]


def _surprise(model: Model, exploration: Exploration) -> Tensor:
    """How much higher each draw is than others that lie as far from the known summits.

    A draw on the slope of an unknown mode stands out, so one call can do the work of a climb.
    """
    plain = model.in_plain(model.space.mask(lambda of: of.example.plain == "box"))
    summits, draws = exploration.summits.converted(model, plain), exploration.draws
    x = model.space.convert(draws.x, plain.space)
    x = x if exploration.symmetry is None else exploration.symmetry.fold(x)
    top, laplace = summits.heights.max(), summits.laplace(plain)
    nearest = [
        (summits.heights[:, None] - laplace.distances(part) / 2).amax(0)
        for part in x.split(model.room(len(summits.x)))
    ]
    expected = (top - torch.cat(nearest)).clamp(min=0).log1p().nan_to_num(0, 0, 0)
    found = (top - plain.log_prior(x) - draws.log_likelihood).clamp(min=0).log1p().nan_to_num(0, 0)
    expected, found = expected - expected.mean(), found - found.mean()
    return expected * (expected @ found / (expected @ expected)).nan_to_num(0) - found


def _is_needed(model: Model, _: Exploration) -> bool:
    return model.traits.differentiable or not model.traits.noisy


CLIMBS = Search("climbs", _is_needed, climb)
