"""Fitting in stages: offer components, try the pool out, fit its shares, and refit if that pays."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from torchmis.bayes.densities.em import moments
from torchmis.bayes.densities.gaussians import free_parameters
from torchmis.bayes.densities.growth import refit
from torchmis.bayes.densities.moves import sweep_cost
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.densities.scores import match_scores, variational
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.fit.coordinates import choose_plain
from torchmis.bayes.fit.curved import fit_curved
from torchmis.bayes.fit.frontier import Frontier, fewest_draws, probe_frontier, too_high_for
from torchmis.bayes.fit.product import fit_product
from torchmis.bayes.fit.proposal import Pool, Proposal
from torchmis.bayes.fit.quadratic import fit_quadratic
from torchmis.bayes.fit.shares import Entry, Kind, first_shares, fit_shares
from torchmis.bayes.fit.start import start_from
from torchmis.bayes.fit.trial import Trial, follow, try_out
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model, floor_below

KINDS: tuple[Kind, ...] = (fit_quadratic, fit_product, fit_curved)
"""What is fitted beside the Gaussian mixture. Each maps a model and a sample to some families."""

_SHARE = 0.75  # of the limits on calls and time
_SMALLEST_TRIAL, _FIRST_TRIAL, _GROWTH, _LARGEST_TRIAL = 256, 512, 1.6, 32_000
_PAYS = 3  # a stage is run if the estimate would otherwise cost this many times as much
_PATIENCE = 3  # stages that may fail to improve on the best
_POORLY_SERVED = 3.0  # the variance of a weight above which chains help to show the posterior
_MOST_STAGES, _SMALL_MIXTURE = 14, 12
_FRONTIER_SWEEPS = 400  # of all its chains together, at least
_OUTLYING = 0.2  # the most weight that they get in a fit
_KEPT_POINTS, _MANY_DIMENSIONS = 24_000, 200
_LOSES = 0.02  # the share below which a kind has lost a trial
_SURVIVES = 0.25  # the share with which a family stays on beside its successor


def fit(model: Model, exploration: Exploration, earlier: Proposal | None = None) -> Proposal:
    """The best proposal that is worth its calls. `earlier` is one that has been found wanting."""
    plain = choose_plain(model, exploration)
    inner, standing, proposal = start_from(model, plain, exploration, earlier)
    try:
        with model.ledger.up_to(_SHARE):
            for better in _stages(inner, standing, proposal, earlier is not None):
                proposal = better
    except LimitReachedError:
        pass  # any proposal gives an unbiased estimate, and the checks judge that
    return proposal


def _stages(
    model: Model, standing: list[Entry], proposal: Proposal, again: bool
) -> Iterator[Proposal]:
    fitted: list[Entry] = []
    size, best, idle = max(_SMALLEST_TRIAL, 8 * len(proposal.shares)), math.inf, 0
    suspect = again  # whether a tail may be missing
    losses = dict.fromkeys(KINDS, 0)
    if proposal.sample is not None:
        proposal, fitted = _refitted(model, proposal, KINDS)
        size = max(size, (8 if again else 2) * _FIRST_TRIAL)
    for _ in range(_MOST_STAGES):
        entries = [*standing, *fitted]
        shares, reserved = first_shares(model, entries)
        untried = proposal._replace(families=tuple(part.family for part in entries), shares=shares)
        if proposal.variance == math.inf:
            yield untried
        size = min(size, _LARGEST_TRIAL, max(256, 2 * model.room(model.dim)))
        pool = Pool(model.above(untried.floor), untried)
        trial = try_out(pool, max(1, min(size, model.ledger.calls_left())))
        if not len(trial.points.x):
            return
        proposal = untried._replace(shares=fit_shares(pool, reserved, trial.sample))
        proposal = _measured(model, proposal, trial)
        yield proposal

        best, idle = (proposal.variance, 0) if proposal.variance < 0.8 * best else (best, idle + 1)
        size = max(
            int(_GROWTH * max(size, _FIRST_TRIAL)),
            min(3 * free_parameters(model.dim), _LARGEST_TRIAL // 4),
        )
        if _will_anneal(model, proposal):
            # The estimate's own moves do the rest, at less cost than a better fit.
            if fitted:
                return
            proposal = proposal._replace(mixture=variational(pool.model, proposal.mixture))
            fitted, size = [Entry(proposal.mixture, 4.0, 0.1)], _FIRST_TRIAL
            continue
        poor = proposal.variance > _POORLY_SERVED and proposal.mixture is not None
        with_chains = poor and _chains_pay(model, proposal, trial)
        pays = idle < _PATIENCE and _pays(model, proposal, trial, size * (2 if with_chains else 1))
        doubtful = (poor or suspect or trial.is_heavy) and not (pays and with_chains and not fitted)
        frontier = _frontier(pool, trial, size) if doubtful else None
        suspect = frontier is not None and frontier.lacks(model.tolerance)
        if not (pays or suspect):
            return
        proposal = proposal._replace(chased=proposal.chased or (suspect and not pays))
        samples, scores = [trial.sample], None
        if with_chains:
            chains, slopes = follow(pool, trial, size)
            samples, scores = [*samples, chains], (chains.x, slopes)
            proposal = proposal._replace(shares=fit_shares(pool, reserved, Sample.pooled(samples)))
        proposal = _with_samples(model, proposal, samples, frontier if suspect else None)
        earned = list(zip(_totals(proposal, entries), entries, strict=True))[len(standing) :]
        for kind in {entry.kind for entry in fitted} & set(losses):
            won = sum(share for share, entry in earned if entry.kind is kind) > _LOSES
            losses[kind] = 0 if won else losses[kind] + 1
        # A kind that keeps losing is not worth the time that fitting it takes.
        kinds = [kind for kind, count in losses.items() if count < _PATIENCE - 1]
        proposal, fitted = _succeeded(model, proposal, earned, kinds, scores)


def _will_anneal(model: Model, proposal: Proposal) -> bool:
    """Whether one Gaussian is all that can be fitted in so many dimensions, and is not enough."""
    huge = model.dim > _MANY_DIMENSIONS and model.traits.differentiable
    return huge and proposal.suits_annealing


def _chains_pay(model: Model, proposal: Proposal, trial: Trial) -> bool:
    """Whether they give more effective points a call than draws do, or the draws gave too few."""
    few = trial.sample.ess < 4 * free_parameters(model.dim)
    return few or proposal.variance > 2 * sweep_cost(model)


def _frontier(pool: Pool, trial: Trial, calls: int) -> Frontier | None:
    """What an estimate from this pool would be unlikely to draw."""
    tolerance = pool.model.tolerance
    planned = min(trial.variance(pool), _POORLY_SERVED) / tolerance**2
    draws = max(trial.size, planned, fewest_draws(pool.model))
    too_high = too_high_for(draws, trial.log_z, tolerance)
    calls = max(calls, _FRONTIER_SWEEPS * sweep_cost(pool.model))
    return probe_frontier(pool, trial.weighted, too_high, calls)


def _totals(proposal: Proposal, entries: list[Entry]) -> list[float]:
    sizes = [entry.family.size for entry in entries]
    return [float(part.sum()) for part in proposal.shares[: sum(sizes)].split(sizes)]


def _succeeded(
    model: Model,
    proposal: Proposal,
    earned: list[tuple[float, Entry]],
    kinds: Sequence[Kind],
    scores: tuple[Tensor, Tensor] | None,
) -> tuple[Proposal, list[Entry]]:
    """New fitted families, and the best of the old ones if it earned a large share."""
    grow = not earned or earned[0][0] > _SURVIVES or earned[0][1].family.size < _SMALL_MIXTURE
    proposal, fitted = _refitted(model, proposal, kinds, scores, grow)
    best = sorted(earned, key=lambda pair: pair[0])[-1:]
    kept = [Entry(old.family, share / 2, kind=old.kind) for share, old in best if share > _SURVIVES]
    return proposal, fitted + kept


def _measured(model: Model, proposal: Proposal, trial: Trial) -> Proposal:
    log_prior = trial.points.log_prior[trial.sample.resampled(1024)]
    floor = min(proposal.floor, floor_below(log_prior))
    variance = trial.variance(Pool(model, proposal))
    return proposal._replace(floor=floor, variance=variance, spread=trial.spread)


def _pays(model: Model, proposal: Proposal, trial: Trial, size: int) -> bool:
    needed = min(proposal.variance / model.tolerance**2, model.ledger.calls_left())
    # A trial that rests on few points understates the variance.
    return needed > _PAYS * size or trial.size < 50 * (1 + proposal.variance)


def _with_samples(
    model: Model, proposal: Proposal, samples: list[Sample], frontier: Frontier | None
) -> Proposal:
    pooled = Sample.pooled([*samples, *([] if proposal.sample is None else [proposal.sample])])
    if frontier is not None:
        pooled = pooled.mixed(
            frontier.sample, min(_OUTLYING, 4 * frontier.found + 2 * frontier.escaped + 0.03)
        )
    pooled = pooled.thinned(max(256, min(_KEPT_POINTS, 2 * model.room(model.dim))))
    floor = floor_below(model.log_prior(pooled.x[pooled.resampled(1024)]))
    return proposal._replace(sample=pooled, floor=min(proposal.floor, floor))


def _refitted(
    model: Model,
    proposal: Proposal,
    kinds: Sequence[Kind],
    scores: tuple[Tensor, Tensor] | None = None,
    grow: bool = True,
) -> tuple[Proposal, list[Entry]]:
    """New families for the proposal's sample. `scores` are points, and the slopes at them."""
    sample = proposal.sample
    assert sample is not None
    mixture = proposal.mixture or moments(sample, model.periods)
    few = sample.ess < 4 * free_parameters(model.dim) and mixture.size == 1
    if scores is not None and few and model.traits.differentiable and model.periods is None:
        mixture = match_scores(mixture, *scores)
    else:
        mixture = refit(model, mixture, sample, grow)
    others = [Entry(family, 0.3, kind=kind) for kind in kinds for family in kind(model, sample)]
    return proposal._replace(mixture=mixture), [Entry(mixture, 1.0, 0.1), *others]
