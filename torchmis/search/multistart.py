"""Multistart optimisation from the prior's draws (Boender and Rinnooy Kan 1987), in batches.

It finds any mode whose basin covers a fair part of the prior, however narrow its top. It fails
where there are too many local maxima, or no gradients.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding, stopped_early
from torchmis.model.model import Model, Points
from torchmis.ops.floats import TINY
from torchmis.ops.shapes import by_pieces, select
from torchmis.search.basins import basins, with_shared_hits
from torchmis.search.derivatives import NOISIEST, SMOOTH
from torchmis.search.exploration import Exploration, Search
from torchmis.search.local_modes import LocalModes, most_modes
from torchmis.search.optimise import LEADS, by_newton, optimise_from, tests_starts
from torchmis.search.prior_draws import with_draws
from torchmis.settings import ENOUGH_HITS, FEWEST_POINTS

_FIRST_BATCH = 6  # few, since later optimisations are quicker for the shape that these find
# The fewest starts: if each is an optimisation by differences, if not, and among several modes.
_FEWEST_DEAR, _FEWEST, FEWEST_OF_SEVERAL = 48, 128, 248
# The ranked starts of a batch, and those at most if ranking does not pay. The rest are random,
# since a ranking can favour one basin throughout.
_RANKED_SHARE, _RANKED = 0.75, 36
_PLENTY_OF_HITS = 4 * ENOUGH_HITS  # a basin a quarter as large would then have been found too
_UNTESTED_EACH = 4  # starts of a batch, for each known mode
_OVERSTATED = 4  # the factor in a fall of the density, beyond which a Gaussian does not explain it
_DRAWS_PER_START, _MOST_DRAWS = {False: 12, True: 4}, 8192  # if few starts are ranked, fewer
_CALLS = {True: 500_000, False: 1_500_000}  # that the batches may cost, with gradients and without
_SWEPT_SHARE = 0.1  # of the calls and time that are left
FULL_DIMENSIONS = 100  # beyond which each optimisation is so dear that there are fewer


def multistart(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Go on until every local mode that matters has hits enough, while there is hope of that."""
    size, total, calls = _FIRST_BATCH, 0, model.account.spent
    allowed = _CALLS[model.traits.differentiable] * model.effort
    used, pilot, several = exploration.draws.x[:0], exploration.tempered, False
    if pilot is not None and pilot.fit is not None and not len(exploration.modes.x):
        # First the tops of what the rounds have found, so that the rest can be told from them.
        x = torch.cat([pilot.fit.means, pilot.sample.x[pilot.sample.resampled(LEADS).unique()]])
        homes = pilot.fit.select(pilot.fit.log_terms(x).argmax(0))
        yield (exploration := optimise_from(model, exploration, x, homes, typical=True))
        size = _fewest(model, exploration, several)
    if exploration.starts is not None:
        exploration = optimise_from(model, exploration, exploration.starts)
        yield (exploration := exploration._replace(starts=None))
    while True:
        before, starts = exploration.modes, _starts(model, exploration, size, used, several)
        rivals = int(exploration.rivals(model.tolerance).sum())
        # The best mode's shape speeds an optimisation, and the prior's lets it go its own way.
        alone = rivals == 1 and bool(before.smooth[0])
        follows = len(before.x) and (alone or exploration.noise_level > SMOOTH)
        like = before.select(slice(1)).laplace(model) if follows else None
        # A steep slope hides a valley from the test, so the most surprising starts are spared it.
        untested = min(LEADS, _UNTESTED_EACH * rivals)
        yield (exploration := optimise_from(model, exploration, starts, like, untested=untested))
        by_differences = len(starts.x) and not model.traits.differentiable
        if by_differences and alone and before.select(slice(1)).are_thin(model):
            exploration = by_newton(model, exploration, _unexplained(model, exploration, starts))
            yield exploration

        modes, spent = exploration.modes, model.account.spent - calls
        used, total, size = torch.cat([used, starts.x]), total + size, total + size + _FIRST_BATCH
        several = not exploration.modes_mislead and (several or _several(model, exploration))
        # Batches follow one another, so all the starts that are sure to be needed go at once.
        if (missing := (fewest := _fewest(model, exploration, several)) - total) > 0:
            size = missing
        else:
            may_double = several and total < 2 * fewest and 2 * spent < model.account.allowance()
            looks_again = may_double and _has_a_small_basin(model, modes)
            if not saturated(model, modes):
                modes = with_shared_hits(model, modes, modes.log_mass.softmax(0))
                yield (exploration := exploration._replace(modes=modes))
            is_done = saturated(model, modes) and not looks_again
            if is_done or 2 * spent > allowed or _hopeless(model, modes, total):
                return
        if not len(starts.x) or spent > allowed:
            return
        each = _DRAWS_PER_START[tests_starts(model, exploration)]
        wanted = min(each * (total + size), math.ceil(_MOST_DRAWS * model.effort))
        missing = max(wanted * several, 2 * (total + size)) - exploration.num_draws
        exploration = with_draws(model, exploration, missing) if missing > 0 else exploration


def sweep(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Optimise from the most surprising of very many draws, which are then thrown away."""
    affordable = int(_SWEPT_SHARE * model.account.allowance())
    size = max(FEWEST_POINTS, min(model.swept, model.capacity(model.dim), affordable))
    fresh = with_draws(model, exploration._replace(draws=select(exploration.draws, slice(0))), size)
    best = _surprise(model, fresh).nan_to_num(-1 / TINY).topk(min(LEADS, len(fresh.draws.x)))
    yield optimise_from(model, exploration, select(fresh.draws, best.indices), untested=LEADS)


def _fewest(model: Model, exploration: Exploration, several: bool) -> int:
    are_cheap = model.traits.differentiable or tests_starts(model, exploration)
    count = FEWEST_OF_SEVERAL if several else _FEWEST if are_cheap else _FEWEST_DEAR
    return math.ceil(count * model.effort * min(1, FULL_DIMENSIONS / model.dim))


def _ranking_pays(model: Model, exploration: Exploration, excess: Tensor) -> bool:
    """Not if a start costs only a test, nor if the known modes explain the draws poorly."""
    if model.traits.differentiable:
        return bool(excess.std() < 1)
    return not tests_starts(model, exploration)


def _several(model: Model, exploration: Exploration) -> bool:
    """Whether more than one mode matters. A few local modes may all lie on one ridge."""
    modes, rivals = exploration.modes, exploration.rivals(model.tolerance)
    if not 1 < rivals.sum() <= _FIRST_BATCH:
        return bool(rivals.sum() > 1)
    return len(basins(model, modes, rivals.to(modes.x))[rivals].unique()) > 1


def stuck(model: Model, exploration: Exploration) -> tuple[Finding, ...]:
    """A finding, if runs gave up on a ridge too thin to follow. Its top could be anywhere."""
    if (count := int(exploration.modes.hits[exploration.stuck(model)].sum())) < ENOUGH_HITS:
        return ()
    return (
        stopped_early(f"{count} optimisations stuck on thin ridges, away from the known modes"),
    )


def saturated(model: Model, modes: LocalModes, hits: int = ENOUGH_HITS) -> bool:
    """Whether every mode that matters was found often enough to suggest that none is missing."""
    return modes.share_hit_less_than(hits) < model.tolerance / 2


def _has_a_small_basin(model: Model, modes: LocalModes) -> bool:
    """Where a mode that matters has one, others may have smaller ones still."""
    if not saturated(model, modes, _PLENTY_OF_HITS):
        modes = with_shared_hits(model, modes, modes.log_mass.softmax(0), _PLENTY_OF_HITS)
    return not saturated(model, modes, _PLENTY_OF_HITS)


def _hopeless(model: Model, modes: LocalModes, iterates: int) -> bool:
    """There are too many local modes to list, or most optimisations end at no proper one."""
    once, twice = (int((modes.hits == times).sum()) for times in (1, 2))
    # Chao's estimate of how many there are, as of species from a catch.
    too_many = len(modes.x) + once * (once - 1) / (2 * twice + 2) > most_modes(model)
    return too_many or bool(modes.hits[~modes.smooth].sum() > iterates / 2)


def _starts(
    model: Model, exploration: Exploration, size: int, used: Tensor, several: bool
) -> Points:
    """Unused draws: the most surprising, or at first the highest, and the rest at random.

    A narrow mode seldom lifts a draw. It takes over where the known ones fall away, as at a cliff.
    """
    draws = exploration.draws
    fresh = ~torch.isin(draws.x[:, 0], used[:, 0])
    ranked = int(_RANKED_SHARE * size)
    if len(exploration.modes.x):
        excess = _surprise(model, exploration)
        if not (several and _ranking_pays(model, exploration, excess)):
            ranked = min(ranked, _RANKED)
        rankings = [(excess, 2 * ranked // 3), (-excess, ranked // 3)]
    else:
        rankings = [(draws.log_density(), min(ranked, _RANKED) // 3)]
    chosen = list[Tensor]()
    for score, count in [*rankings, (torch.rand_like(draws.log_prior), size)]:
        count = min(count, size - sum(map(len, chosen)), int(fresh.sum()))
        chosen.append(score.nan_to_num(-1 / TINY).where(fresh, -math.inf).topk(count).indices)
        fresh[chosen[-1]] = False
    return select(draws, torch.cat(chosen))


def _surprise(model: Model, exploration: Exploration) -> Tensor:
    """How much higher each draw is than others that lie as far from the known local modes.

    A draw in the basin of an unknown mode stands out, so one call can spare an optimisation.
    """
    return surprise(*_depths(model, exploration, exploration.draws))


def _unexplained(model: Model, exploration: Exploration, starts: Points) -> Points:
    """A few that lie far above the known mode's Gaussian, perhaps beside a ridge that crosses it.

    No valley parts such a ridge from the mode, and BFGS in the mode's shape gets nowhere on it.
    """
    expected, found = _depths(model, exploration, starts)
    ratios = (expected / (found.clamp(min=0) + model.dim)).nan_to_num(0)
    ratios, rows = ratios.topk(min(_UNTESTED_EACH, len(ratios)))
    return select(starts, rows[ratios > _OVERSTATED])


def _depths(model: Model, exploration: Exploration, draws: Points) -> tuple[Tensor, Tensor]:
    """How far below the highest mode these lie: by Laplace's approximation, and in truth."""
    natural = model.flattened()
    modes = exploration.modes.converted(model, natural)
    x = model.space.convert(draws.x, natural.space)
    x = x if exploration.symmetry is None else exploration.symmetry.fold(x)
    top, laplace = modes.log_p.max(), modes.laplace(natural)
    log_p, size = modes.log_p[:, None], model.capacity(len(modes.x))
    nearest = by_pieces(lambda part: (log_p - laplace.distances(part) / 2).amax(0), size, x)
    return top - nearest, top - natural.log_prior(x) - draws.log_likelihood


def surprise(expected: Tensor, found: Tensor) -> Tensor:
    """`[..., B]`: the residuals of a regression, in logs, of the depths found on those expected."""
    logs = (part.clamp(min=0).log1p().nan_to_num(0, 0) for part in (expected, found))
    expected, found = (part - part.mean(-1, keepdim=True) for part in logs)
    slope = (expected * found).sum(-1, keepdim=True) / expected.square().sum(-1, keepdim=True)
    return expected * slope.nan_to_num(0) - found


def _is_needed(model: Model, exploration: Exploration) -> bool:
    """Differences can step over a little noise."""
    slight = exploration.is_tempered and exploration.noise_level < NOISIEST
    return model.traits.differentiable or not model.traits.noisy or slight


def _has_a_sweep(model: Model, exploration: Exploration) -> bool:
    """A draw can only surprise where the known modes explain the rest."""
    return model.swept > 0 and not exploration.modes_are_no_guide


MULTISTART = Search("multistart optimisation", _is_needed, multistart)
SWEEP = Search("a sweep of the prior", _has_a_sweep, sweep)
