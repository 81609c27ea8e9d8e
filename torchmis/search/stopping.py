"""When a multistart search has had starts enough (Boender and Rinnooy Kan 1987)."""

import math

from torchmis.model.model import Model
from torchmis.search.basins import basins, with_shared_hits
from torchmis.search.exploration import Exploration
from torchmis.search.local_modes import LocalModes, most_modes
from torchmis.search.optimise import tests_starts
from torchmis.settings import ENOUGH_HITS

FULL_DIMENSIONS = 100  # beyond which each optimisation is so dear that there are fewer
# The fewest starts: if each is an optimisation by differences, if not, and among several modes.
_FEWEST_DEAR, _FEWEST, _FEWEST_OF_SEVERAL = 48, 128, 248
PLENTY_OF_HITS = 4 * ENOUGH_HITS  # a basin a quarter as large would then have been found too
_ON_ONE_RIDGE = 6  # local modes, up to which they may well be one


def fewest_starts(model: Model, exploration: Exploration, several: bool) -> int:
    """However soon the known modes have hits enough."""
    are_cheap = model.traits.differentiable or tests_starts(model, exploration)
    count = _FEWEST_OF_SEVERAL if several else _FEWEST if are_cheap else _FEWEST_DEAR
    return math.ceil(count * model.effort * min(1, FULL_DIMENSIONS / model.dim))


def has_several_modes(model: Model, exploration: Exploration, had_several: bool) -> bool:
    """Whether more than one matters. A few local modes may all lie on one ridge."""
    modes, rivals = exploration.modes, exploration.rivals(model.tolerance)
    if exploration.modes_mislead:
        return False
    if had_several or not 1 < rivals.sum() <= _ON_ONE_RIDGE:
        return had_several or bool(rivals.sum() > 1)
    return len(basins(model, modes, rivals.to(modes.x))[rivals].unique()) > 1


def saturated(model: Model, modes: LocalModes, hits: int = ENOUGH_HITS) -> bool:
    """Whether every mode that matters was found often enough to suggest that none is missing."""
    return modes.share_hit_less_than(hits) < model.tolerance / 2


def is_hopeless(model: Model, modes: LocalModes, starts: int) -> bool:
    """There are too many local modes to list, or most optimisations end at no proper one."""
    once, twice = (int((modes.hits == times).sum()) for times in (1, 2))
    # Chao's estimate of how many there are, as of species from a catch.
    too_many = len(modes.x) + once * (once - 1) / (2 * twice + 2) > most_modes(model)
    return too_many or bool(modes.hits[~modes.smooth].sum() > starts / 2)


def after_sharing(model: Model, modes: LocalModes, hits: int) -> tuple[LocalModes, bool]:
    """The modes with the hits of their basins, and whether all that matter then have so many."""
    if saturated(model, modes, hits):
        return modes, True
    shared = with_shared_hits(model, modes, modes.log_mass.softmax(0), hits)
    kept = modes.hits.maximum(shared.hits.clamp(max=ENOUGH_HITS))
    return modes._replace(hits=kept), saturated(model, shared, hits)
