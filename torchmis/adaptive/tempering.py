"""Rounds that follow prior × likelihood^β from β = 0 to 1, with no gradient and no Markov move.

They find mass where the density is low, as in the mouth of a funnel, and modes by the million if
those lie along the coordinates. Like all tempering they can lose a narrow mode, so the searches
audit them.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch

from torchmis.adaptive.candidates import (
    KINDS,
    Candidates,
    next_candidates,
    refit_mixture,
    with_tail_kernels,
)
from torchmis.adaptive.coordinates import natural_for_a_jump, natural_for_rounds
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.quadratic import JUMP, foresee
from torchmis.adaptive.shares import Entry, with_families
from torchmis.adaptive.trial import amis_step, enough_points
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample, highest_beta
from torchmis.model.model import Model, floor_below
from torchmis.running.account import LimitReachedError
from torchmis.search.derivatives import noise_level_at
from torchmis.search.exploration import TEMPERING, Exploration, PilotSample
from torchmis.search.optimise import LEADS, optimise_from
from torchmis.search.prior_draws import with_draws

_SHARE = 0.5  # of the limits on calls and time
_MOST_ROUNDS, _RECENT = 200, 15  # and those over which their pace is measured
_LEAST_ESS = 32  # of a fit, however small the budget
_DRAWS_EACH = 2.5  # in a round, for each effective point that a fit needs
_RECHOSEN = 4  # the factor in β between two choices of coordinates
_LEAST_AHEAD = 0.1  # half the chance of the foreseen mixture
_CLIPPED = 0.1  # of those points, whose weights may not hold β back
# A round that raises β by less than the first factor makes later ones larger by the second.
_SLOW, _GROWTH, _WIDEST = 1.05, 1.15, 6.0


class _Round(NamedTuple):
    """A fit at one inverse temperature. The model has that β and the fit's coordinates."""

    model: Model
    history: History
    sample: Sample
    mixture: Gaussians


def temper(model: Model, exploration: Exploration) -> tuple[Exploration, History | None]:
    """The exploration with a pilot sample of the posterior, and all that was drawn on the way.

    Rounds that make no headway give way to local optimisation, unless that has had its turn.
    """
    patient, betas = bool(exploration.done) or model.traits.noisy, list[float]()
    last, cause = None, "its rounds"
    try:
        with model.account.up_to(_SHARE):
            missing = 2 * enough_points(model) - exploration.num_draws
            exploration = with_draws(model, exploration, max(0, missing))
            for last in _rounds(model, exploration):
                betas.append(last.model.beta)
                gives_way = betas[-1] < 1 and not patient and _is_stuck(betas)
                if betas[-1] == 1 or gives_way:
                    noise_level = noise_level_at(last.model, last.mixture)
                    exploration = exploration._replace(noise_level=noise_level)
                if gives_way:
                    return _handed_over(model, exploration, last), None
    except LimitReachedError as limit:
        cause, exploration = str(limit), exploration.cut_short(TEMPERING)
    exploration, beta = exploration.after(TEMPERING), max(betas, default=0)
    if beta < 1:
        reason = f"{cause} ran out while tempering, at the inverse temperature {beta:.2g}"
        exploration = exploration.stopped(reason)
    if last is None:
        return exploration, None
    inner, history, sample, mixture = last
    sample = sample._replace(x=inner.space.convert(sample.x, model.space))
    log_z = float(history.log_weights().logsumexp(0)) if beta == 1 else None
    pilot = PilotSample(TEMPERING, sample, log_z, mixture.converted(inner.space, model.space))
    return exploration._replace(pilots=(*exploration.pilots, pilot), natural=inner.natural), history


def _is_stuck(betas: list[float]) -> bool:
    """Whether the rounds would run out at their recent pace."""
    if len(betas) <= _RECENT:
        return False
    pace = math.log(betas[-1] / betas[-1 - _RECENT]) / _RECENT
    return pace * (_MOST_ROUNDS - len(betas)) < -math.log(betas[-1])


def _handed_over(model: Model, exploration: Exploration, last: _Round) -> Exploration:
    """With local optimisations from where the rounds had got to."""
    x = last.model.space.convert(last.sample.x[last.sample.resampled(LEADS).unique()], model.space)
    return optimise_from(model, exploration.after("the first rounds"), x)


def _rounds(base: Model, exploration: Exploration) -> Iterator[_Round]:
    """Raise β as far as the points allow, fit there, and draw from the fit."""
    history = History.of(base, exploration.draws, exploration.num_draws)
    model, candidates, breadth = (
        dataclasses.replace(base, beta=0.0),
        Candidates(),
        max(1, base.effort),
    )
    chosen_at = 0.0
    for _ in range(_MOST_ROUNDS):
        needed = breadth * enough_points(model, candidates.num_gaussians)
        needed = min(needed, max(_LEAST_ESS, model.capacity(model.dim) // 2))
        beta = _next_beta(history, model.beta, needed)
        slow, model = beta < _SLOW * model.beta, dataclasses.replace(model, beta=beta)
        breadth = min(_WIDEST * max(1, base.effort), breadth * _GROWTH) if slow else breadth
        fitted = _fitted(model, history.lightened(model, beta, needed), needed, candidates)
        if beta >= min(1, _RECHOSEN * chosen_at):
            fitted, chosen_at = _in_best_coordinates(base, fitted, needed, candidates), beta
        if not torch.equal(fitted.model.natural, model.natural):
            candidates = Candidates()
        yield fitted
        if beta == 1:
            return
        model, (candidates, history) = fitted.model, _drawn(fitted, candidates, needed)


def _next_beta(history: History, least: float, ess: float) -> float:
    log_likelihood, log_weights = history.points.log_likelihood, history.log_weights(0)
    return float(highest_beta(log_likelihood, log_weights, least, ess, int(_CLIPPED * ess)))


def _fitted(model: Model, history: History, ess: float, last: Candidates) -> _Round:
    """From the better of the last mixture and what it foresaw."""
    sample = history.sample(model.beta, ess)
    weights, starts = sample.log_weights.exp(), last.mixtures[:2]
    start = max(starts, key=lambda fit: float(fit.log_prob(sample.x) @ weights), default=None)
    return _Round(model, history, sample, refit_mixture(model, start, sample, last))


def _in_best_coordinates(base: Model, fitted: _Round, ess: float, last: Candidates) -> _Round:
    model, history, sample, mixture = fitted
    natural = natural_for_a_jump(base, model, sample, mixture)
    natural = natural_for_rounds(base, model, sample, mixture) if natural is None else natural
    if torch.equal(natural, model.natural):
        return fitted
    other = dataclasses.replace(base.in_natural(natural), beta=model.beta)
    start = Candidates.of(mixture.converted(model.space, other.space))._replace(
        weights=last.weights[:1]
    )
    return _fitted(other, history.seen_from(other), ess, start)


def _drawn(fitted: _Round, last: Candidates, ess: float) -> tuple[Candidates, History]:
    """Fit families, draw from them, and see which of them serve the next β."""
    model, history, sample, mixture = fitted
    candidates = next_candidates(model, KINDS, mixture, sample, last)
    ahead, rise = foresee(model, sample, mixture)
    if rise:
        # A jump of many decades succeeds only if most of the round is spent on it.
        weights = last.weights[-2] if len(last.mixtures) > 2 else 1.0
        candidates = candidates.plus(
            Entry(ahead, 2 * max(weights, _LEAST_AHEAD, math.log10(rise / model.beta) - 1))
        )
    candidates = with_tail_kernels(candidates, history.sample(model.beta))
    floor = min(model.floor, floor_below(model.log_prior(sample.x[sample.typical()])))
    model = model.above(floor)
    pool = FittedPool(model, with_families(model, Proposal.of_the_prior(model), candidates.entries))
    size = math.ceil(_DRAWS_EACH * ess) * (2 if rise > JUMP * model.beta else 1)
    proposal, _, history = amis_step(
        pool, size, history, partial(_next_beta, least=model.beta, ess=ess)
    )
    return candidates._replace(weights=proposal.totals), history
