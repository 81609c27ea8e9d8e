"""Multistart optimisation from the prior's draws (Boender and Rinnooy Kan 1987), in batches.

It finds any mode whose basin covers a fair part of the prior, however narrow its top. It fails
where there are too many local maxima, or no gradients.
"""

import math
from collections.abc import Iterator

import torch

from torchmis.model.model import Model, Points
from torchmis.ops.shapes import select
from torchmis.search.beyond import is_beyond, moved_out
from torchmis.search.derivatives import NOISIEST, SMOOTH
from torchmis.search.exploration import Exploration, Search
from torchmis.search.newton import group_size
from torchmis.search.optimise import LEADS, after_a_newton_step, optimise_from, tests_starts
from torchmis.search.prior_draws import with_draws
from torchmis.search.starts import choose_starts, surprise_of_draws
from torchmis.search.stopping import (
    PLENTY_OF_HITS,
    after_sharing,
    fewest_starts,
    has_several_modes,
    is_hopeless,
)
from torchmis.settings import ENOUGH_HITS, FEWEST_POINTS

_FIRST_BATCH = 6  # few, since later optimisations are quicker for the shape that these find
_BY_NEWTON = 8  # starts of a batch; each costs a measurement of the curvature
_DRAWS_PER_START, _MOST_DRAWS = {False: 12, True: 4}, 8192  # if few starts are ranked, fewer
_CALLS = {True: 500_000, False: 1_500_000}  # that the batches may cost, with gradients and without
_SWEPT_SHARE = 0.1  # of the calls and time that are left


def multistart(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Go on until every local mode that matters has hits enough, while there is hope of that."""
    calls, size = model.account.spent, _FIRST_BATCH
    allowed = _CALLS[model.traits.differentiable] * model.effort
    used, total, several = exploration.draws.x[:0], 0, False
    if (tops := _tops_of_the_rounds(model, exploration)) is not None:
        yield (exploration := tops)
        size = fewest_starts(model, exploration, several)
    if exploration.starts is not None:
        exploration = optimise_from(model, exploration, exploration.starts)
        yield (exploration := exploration._replace(starts=None))
    while len((starts := choose_starts(model, exploration, size, used, several)).x):
        yield (exploration := _batch(model, exploration, moved_out(model, exploration, starts)))
        used, total, spent = torch.cat([used, starts.x]), total + size, model.account.spent - calls
        several = has_several_modes(model, exploration, several)
        fewest = fewest_starts(model, exploration, several)
        # Batches follow one another, so all the starts that are sure to be needed go at once.
        size = fewest - total if total < fewest else total + _FIRST_BATCH
        if total >= fewest:
            # Where one of several modes has a small basin, others may have smaller ones still.
            may_double = several and total < 2 * fewest and 2 * spent < model.account.allowance()
            hits = PLENTY_OF_HITS if may_double else ENOUGH_HITS
            modes, is_done = after_sharing(model, exploration.modes, hits)
            yield (exploration := exploration._replace(modes=modes))
            if is_done or 2 * spent > allowed or is_hopeless(model, modes, total):
                return
        if spent > allowed:
            return
        exploration = _with_draws_for(model, exploration, total + size, several)


def _tops_of_the_rounds(model: Model, exploration: Exploration) -> Exploration | None:
    """These come first, so that the rest can be told from them."""
    pilot = exploration.tempered
    if pilot is None or pilot.fit is None or len(exploration.modes.x):
        return None
    x = torch.cat([pilot.fit.means, pilot.sample.x[pilot.sample.resampled(LEADS).unique()]])
    homes = pilot.fit.select(pilot.fit.log_terms(x).argmax(0))
    return optimise_from(model, exploration, x, homes, typical=True)


def _batch(model: Model, exploration: Exploration, starts: Points) -> Exploration:
    """The most surprising go first, by Newton: a slope can hide a valley or lead across it."""
    known, rivals = exploration.modes, int(exploration.rivals(model.tolerance).sum())
    if not (len(known.x) and len(starts.x)):
        return optimise_from(model, exploration, starts)
    # The best mode's shape speeds an optimisation, and the prior's lets it go its own way.
    follows = (rivals == 1 and bool(known.smooth[0])) or exploration.noise_level > SMOOTH
    like = known.select(slice(1)).laplace(model) if follows else None
    count = min(_BY_NEWTON, group_size(model))
    exploration = after_a_newton_step(model, exploration, select(starts, slice(count)))
    return optimise_from(model, exploration, select(starts, slice(count, None)), like)


def _with_draws_for(
    model: Model, exploration: Exploration, starts: int, several: bool
) -> Exploration:
    """With enough to choose these starts from."""
    each = _DRAWS_PER_START[tests_starts(model, exploration)]
    wanted = min(each * starts, math.ceil(_MOST_DRAWS * model.effort))
    missing = max(wanted * several, 2 * starts) - exploration.num_draws
    return with_draws(model, exploration, missing) if missing > 0 else exploration


def with_news(model: Model, before: Exploration, after: Exploration) -> Exploration:
    """The later one, which asks for more starts if those so far were too few, or misplaced."""
    gain = after.modes.log_mass.logsumexp(0) - before.modes.log_mass.logsumexp(0)
    if MULTISTART.name not in before.done or not gain > model.tolerance:
        return after
    were_few = before.modes.hits.sum() < fewest_starts(model, after, several=True)
    has_left = is_beyond(model, after) and not is_beyond(model, before)
    are_several, were_several = after.rivals(model.tolerance).sum() > 1, len(before.modes.x) > 1
    if (were_few and are_several) or (has_left and were_several):
        return after._replace(wanted=(*after.wanted, MULTISTART.name))
    return after


def sweep(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Optimise from the most surprising of very many draws, which are then thrown away."""
    affordable = int(_SWEPT_SHARE * model.account.allowance())
    size = max(FEWEST_POINTS, min(model.swept, model.capacity(model.dim), affordable))
    fresh = with_draws(model, exploration._replace(draws=select(exploration.draws, slice(0))), size)
    excess = surprise_of_draws(model, fresh)
    best = excess.topk(min(LEADS, len(excess))).indices
    yield _batch(model, exploration, select(fresh.draws, best))


def _is_needed(model: Model, exploration: Exploration) -> bool:
    """Differences can step over a little noise."""
    slight = exploration.is_tempered and exploration.noise_level < NOISIEST
    return model.traits.differentiable or not model.traits.noisy or slight


def _has_a_sweep(model: Model, exploration: Exploration) -> bool:
    """A draw can only surprise where the known modes explain the rest."""
    return model.swept > 0 and not exploration.modes_are_no_guide


MULTISTART = Search("multistart optimisation", _is_needed, multistart)
SWEEP = Search("a sweep of the prior", _has_a_sweep, sweep)
