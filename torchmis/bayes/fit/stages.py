"""Fitting in stages: offer components, try the pool out, fit its shares, and refit if that pays."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchmis.bayes.densities.gaussians import free_parameters
from torchmis.bayes.densities.moves import sweep_cost
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.densities.scores import variational
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.fit.coordinates import choose_plain
from torchmis.bayes.fit.frontier import Frontier, fewest_draws, probe_frontier, too_high_for
from torchmis.bayes.fit.offers import Offer, next_offer, refit_mixture
from torchmis.bayes.fit.proposal import Pool, Proposal
from torchmis.bayes.fit.shares import Entry, first_shares, fit_shares
from torchmis.bayes.fit.start import start_from
from torchmis.bayes.fit.trial import Trial, follow, try_out
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model, floor_below

_SHARE = 0.75  # of the limits on calls and time
_SMALLEST_TRIAL, _FIRST_TRIAL, _GROWTH, _LARGEST_TRIAL = 128, 512, 1.6, 32_000
_PAYS = 3  # a stage is run if the estimate would otherwise cost this many times as much
_LEAST_VARIANCE = 0.2  # of a weight: what reserved shares and heavy tails cost any fit
_PATIENCE, _MOST_STAGES = 3, 14  # stages that may fail to improve on the best, and all of them
_POORLY_SERVED = 3.0  # the variance of a weight above which chains help to show the posterior
_FRONTIER_SWEEPS = 400  # of all its chains together, at least
_OUTLYING = 0.2  # the most weight that they get in a fit
_KEPT_POINTS = 24_000
_ONE_GAUSSIAN_ABOVE = 200  # dimensions, in which a sample is too small for anything more
_IMPROVES = 0.8  # the share of the best variance that a stage must beat
_TRUSTED_ESS = 50  # a trial that rests on fewer points understates the variance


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
    model: Model, standing: list[Entry], proposal: Proposal, suspect: bool
) -> Iterator[Proposal]:
    """Each proposal that has been tried. While one is `suspect`, it may lack a tail."""
    offer, size, best, idle = Offer(), max(_SMALLEST_TRIAL, 8 * len(proposal.shares)), math.inf, 0
    if proposal.sample is not None:
        proposal, offer = _refitted(model, proposal, offer, [], None)
        size = max(size, (8 if suspect else 2) * _FIRST_TRIAL)
    for _ in range(_MOST_STAGES):
        entries = [*standing, *offer.entries]
        shares, reserved = first_shares(model, entries)
        proposal = proposal._replace(families=tuple(part.family for part in entries), shares=shares)
        if proposal.variance == math.inf:
            yield proposal
        size = min(size, _LARGEST_TRIAL, max(_SMALLEST_TRIAL, 2 * model.room(model.dim)))
        pool = Pool(model.above(proposal.floor), proposal)
        trial = try_out(pool, max(1, min(size, model.ledger.calls_left())))
        if not len(trial.points.x):
            return
        proposal = proposal._replace(shares=fit_shares(pool, reserved, trial.sample))
        yield (proposal := _measured(model, proposal, trial))

        huge = model.dim > _ONE_GAUSSIAN_ABOVE and model.traits.differentiable
        if huge and proposal.suits_annealing:
            # The estimate's own moves do the rest, at less cost than a better fit.
            if offer.entries or proposal.mixture is None:
                return
            mixture = variational(pool.model, proposal.mixture)
            proposal, offer = proposal._replace(mixture=mixture), Offer.of(mixture)
            continue
        best, idle = (
            (proposal.variance, 0) if proposal.variance < _IMPROVES * best else (best, idle + 1)
        )
        size = int(_GROWTH * max(size, _FIRST_TRIAL))
        size = max(size, min(3 * free_parameters(model.dim), _LARGEST_TRIAL // 4))
        poor = proposal.variance > _POORLY_SERVED and proposal.mixture is not None
        with_chains = poor and _chains_pay(model, proposal, trial)
        pays = idle < _PATIENCE and _pays(model, proposal, trial, size * (1 + with_chains))
        too_early = pays and with_chains and not offer.entries
        doubtful = (poor or suspect or trial.is_heavy) and not too_early
        frontier = _frontier(pool, trial, size) if doubtful else None
        suspect = frontier is not None and frontier.lacks(model.tolerance)
        if not (pays or suspect):
            return

        samples, scores = [trial.sample], None
        if with_chains:
            chains, slopes = follow(pool, trial, size)
            samples, scores = [*samples, chains], (chains.x, slopes)
            proposal = proposal._replace(shares=fit_shares(pool, reserved, Sample.pooled(samples)))
        proposal = proposal._replace(chased=proposal.chased or not pays)
        proposal = _with_samples(model, proposal, samples, frontier if suspect else None)
        earned = proposal.totals[len(standing) :]
        proposal, offer = _refitted(model, proposal, offer, earned, scores)


def _measured(model: Model, proposal: Proposal, trial: Trial) -> Proposal:
    log_prior = trial.points.log_prior[trial.sample.typical()]
    floor = min(proposal.floor, floor_below(log_prior))
    variance = trial.variance(Pool(model, proposal))
    return proposal._replace(floor=floor, variance=variance, spread=trial.spread)


def _pays(model: Model, proposal: Proposal, trial: Trial, calls: int) -> bool:
    needed = min(
        (proposal.variance - _LEAST_VARIANCE) / model.tolerance**2, model.ledger.calls_left()
    )
    return needed > _PAYS * calls or trial.size < _TRUSTED_ESS * (1 + proposal.variance)


def _chains_pay(model: Model, proposal: Proposal, trial: Trial) -> bool:
    """Whether they give more effective points a call than draws do, or the draws gave too few."""
    few = trial.sample.ess < 4 * free_parameters(model.dim)
    return few or proposal.variance > 2 * sweep_cost(model)


def _frontier(pool: Pool, trial: Trial, calls: int) -> Frontier | None:
    """What an estimate from this pool would be unlikely to draw."""
    tolerance = pool.model.tolerance
    planned = min(trial.variance(pool), _POORLY_SERVED) / tolerance**2
    draws = max(trial.size, planned, fewest_draws(pool.model))
    calls = max(calls, _FRONTIER_SWEEPS * sweep_cost(pool.model))
    return probe_frontier(pool, trial.weighted, too_high_for(draws, trial.log_z, tolerance), calls)


def _with_samples(
    model: Model, proposal: Proposal, samples: list[Sample], frontier: Frontier | None
) -> Proposal:
    pooled = Sample.pooled([*samples, *([] if proposal.sample is None else [proposal.sample])])
    if frontier is not None:
        # Well above its true share, so that the next fit overshoots the tail.
        share = 4 * frontier.found + 2 * frontier.escaped + 0.03
        pooled = pooled.mixed(frontier.sample, min(_OUTLYING, share))
    pooled = pooled.thinned(max(_SMALLEST_TRIAL, min(_KEPT_POINTS, 2 * model.room(model.dim))))
    floor = floor_below(model.log_prior(pooled.x[pooled.typical()]))
    return proposal._replace(sample=pooled, floor=min(proposal.floor, floor))


def _refitted(
    model: Model,
    proposal: Proposal,
    last: Offer,
    earned: list[float],
    scores: tuple[Tensor, Tensor] | None,
) -> tuple[Proposal, Offer]:
    assert proposal.sample is not None
    mixture = refit_mixture(model, proposal.mixture, proposal.sample, earned, scores)
    offer = next_offer(model, mixture, proposal.sample, last, earned)
    return proposal._replace(mixture=mixture), offer
