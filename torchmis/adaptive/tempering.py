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

from torchmis.adaptive.candidates import KINDS, Offer, next_offer, refit_mixture, with_scouts
from torchmis.adaptive.coordinates import plain_for_a_leap, plain_for_rounds
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.quadratic import LEAP, foresee
from torchmis.adaptive.shares import Entry, with_families
from torchmis.adaptive.trial import amis_step, enough_points
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample, highest_power
from torchmis.model.model import Model, floor_below
from torchmis.running.account import LimitReachedError
from torchmis.search.derivatives import roughness_at
from torchmis.search.exploration import TEMPERING, Exploration, Visit
from torchmis.search.optimise import LEADS, climb_from
from torchmis.search.prior_draws import with_draws

_SHARE = 0.5  # of the limits on calls and time
_MOST_ROUNDS, _RECENT = 200, 15  # and those over which their pace is measured
_LEAST_ESS = 32  # of a fit, however small the budget
_DRAWS_EACH = 2.5  # in a round, for each effective point that a fit needs
_RECHOSEN = 4  # the factor in power between two choices of coordinates
_LEAST_AHEAD = 0.1  # half the chance of the foreseen mixture
_CLIPPED = 0.1  # of those points, whose weights may not hold the power back
# A round that raises the power by less than the first factor makes later ones larger by the second.
_SLOW, _GROWTH, _WIDEST = 1.05, 1.15, 6.0


class _Round(NamedTuple):
    """A fit at one power of the likelihood. The model has that power and the fit's coordinates."""

    model: Model
    history: History
    sample: Sample
    mixture: Gaussians


def temper(model: Model, exploration: Exploration) -> tuple[Exploration, History | None]:
    """The exploration with a visit to the posterior, and all that was drawn on the way.

    Rounds that make no headway give way to the climbs, unless those have had their turn.
    """
    patient, powers = bool(exploration.done) or model.traits.noisy, list[float]()
    last, cause = None, "its rounds"
    try:
        with model.account.up_to(_SHARE):
            missing = 2 * enough_points(model) - exploration.num_draws
            exploration = with_draws(model, exploration, max(0, missing))
            for last in _rounds(model, exploration):
                powers.append(last.model.power)
                if powers[-1] == 1:
                    roughness = roughness_at(last.model, last.mixture)
                    exploration = exploration._replace(roughness=roughness)
                elif not patient and _is_stuck(powers):
                    return _handed_over(model, exploration, last), None
    except LimitReachedError as limit:
        cause, exploration = str(limit), exploration.cut_short(TEMPERING)
    exploration, power = exploration.after(TEMPERING), max(powers, default=0)
    if power < 1:
        reason = f"{cause} ran out while tempering, at the power {power:.2g} of the likelihood"
        exploration = exploration.stopped(reason)
    if last is None:
        return exploration, None
    inner, history, sample, mixture = last
    sample = sample._replace(x=inner.space.convert(sample.x, model.space))
    log_z = float(history.log_weights().logsumexp(0)) if power == 1 else None
    visit = Visit(TEMPERING, sample, log_z, mixture.converted(inner.space, model.space))
    return exploration._replace(visits=(*exploration.visits, visit), plain=inner.plain), history


def _is_stuck(powers: list[float]) -> bool:
    """Whether the rounds would run out at their recent pace."""
    if len(powers) <= _RECENT:
        return False
    pace = math.log(powers[-1] / powers[-1 - _RECENT]) / _RECENT
    return pace * (_MOST_ROUNDS - len(powers)) < -math.log(powers[-1])


def _handed_over(model: Model, exploration: Exploration, last: _Round) -> Exploration:
    """With climbs from where the rounds had got to."""
    x = last.model.space.convert(last.sample.x[last.sample.resampled(LEADS).unique()], model.space)
    return climb_from(model, exploration.after("the first rounds"), x)


def _rounds(base: Model, exploration: Exploration) -> Iterator[_Round]:
    """Raise the power as far as the points allow, fit there, and draw from the fit."""
    history = History.of(base, exploration.draws, exploration.num_draws)
    model, offer, breadth = dataclasses.replace(base, power=0.0), Offer(), max(1, base.effort)
    chosen_at = 0.0
    for _ in range(_MOST_ROUNDS):
        needed = breadth * enough_points(model, offer.num_gaussians)
        needed = min(needed, max(_LEAST_ESS, model.room(model.dim) // 2))
        power = _next_power(history, model.power, needed)
        slow, model = power < _SLOW * model.power, dataclasses.replace(model, power=power)
        breadth = min(_WIDEST * max(1, base.effort), breadth * _GROWTH) if slow else breadth
        fitted = _fitted(model, history.lightened(model, power, needed), needed, offer)
        if power >= min(1, _RECHOSEN * chosen_at):
            fitted, chosen_at = _in_best_coordinates(base, fitted, needed, offer), power
        if not torch.equal(fitted.model.plain, model.plain):
            offer = Offer()
        yield fitted
        if power == 1:
            return
        model, (offer, history) = fitted.model, _drawn(fitted, offer, needed)


def _next_power(history: History, least: float, ess: float) -> float:
    log_likelihood, log_weights = history.points.log_likelihood, history.log_weights(0)
    return float(highest_power(log_likelihood, log_weights, least, ess, int(_CLIPPED * ess)))


def _fitted(model: Model, history: History, ess: float, last: Offer) -> _Round:
    """From the better of the last mixture and what it foresaw."""
    sample = history.sample(model.power, ess)
    weights, starts = sample.log_weights.exp(), last.mixtures[:2]
    start = max(starts, key=lambda fit: float(fit.log_prob(sample.x) @ weights), default=None)
    return _Round(model, history, sample, refit_mixture(model, start, sample, last))


def _in_best_coordinates(base: Model, fitted: _Round, ess: float, last: Offer) -> _Round:
    model, history, sample, mixture = fitted
    plain = plain_for_a_leap(base, model, sample, mixture)
    plain = plain_for_rounds(base, model, sample, mixture) if plain is None else plain
    if torch.equal(plain, model.plain):
        return fitted
    other = dataclasses.replace(base.in_plain(plain), power=model.power)
    start = Offer.of(mixture.converted(model.space, other.space))._replace(earned=last.earned[:1])
    return _fitted(other, history.seen_from(other), ess, start)


def _drawn(fitted: _Round, last: Offer, ess: float) -> tuple[Offer, History]:
    """Offer families, draw from them, and see which of them serve the next power."""
    model, history, sample, mixture = fitted
    offer = next_offer(model, KINDS, mixture, sample, last)
    ahead, rise = foresee(model, sample, mixture)
    if rise:
        # A leap of many decades succeeds only if most of the round is spent on it.
        earned = last.earned[-2] if len(last.mixtures) > 2 else 1.0
        offer = offer.plus(
            Entry(ahead, 2 * max(earned, _LEAST_AHEAD, math.log10(rise / model.power) - 1))
        )
    offer = with_scouts(offer, history.sample(model.power))
    floor = min(model.floor, floor_below(model.log_prior(sample.x[sample.typical()])))
    model = model.above(floor)
    pool = FittedPool(model, with_families(model, Proposal.of_the_prior(model), offer.entries))
    size = math.ceil(_DRAWS_EACH * ess) * (2 if rise > LEAP * model.power else 1)
    proposal, _, history = amis_step(
        pool, size, history, partial(_next_power, least=model.power, ess=ess)
    )
    return offer._replace(earned=proposal.totals), history
