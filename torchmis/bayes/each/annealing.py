"""Annealing for many targets at once, where rounds cannot fit the posterior.

One small pilot on a few targets places the temperatures for all. Each target's particles are in
two halves, and each half is the other's pilot: it shapes and sizes the other's Hamiltonian steps.
Steps that a half fitted to itself would raise log Z by several errors.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import HMC, leap
from torchmis.annealing.schedules import equally_long
from torchmis.bayes.densities.gaussians import cholesky
from torchmis.bayes.each.targets import Found, Targets, kept_after
from torchmis.ops.compiling import as_input, compiled, is_wanted
from torchmis.ops.counting import systematic_indices
from torchmis.ops.floats import TINY
from torchmis.ops.gradients import finite_or_zero, gradient, tracked
from torchmis.ops.logspace import effective_size, zero_if_undefined
from torchmis.ops.portable import median
from torchmis.ops.shapes import choose, map_fields, pick_particles

ISLANDS, PARTICLES = 8, 16  # of one pass, and of each island
_LEAPS, _JITTER = 3, 0.25  # of a step, and the deviation of the log of its size
_ACCEPTANCE, _FIRST_STEP = HMC.ideal_acceptance, 0.6  # the second in one dimension
_MEMORY = 0.93  # of the slopes' covariance, from one temperature to the next
_PILOT_STRIDE, _MOST_KNOTS = 0.7, 400  # the deviation that a step adds to the log-weights
_PILOT_ISLANDS, _FEWEST_STEPS = 4, 8  # for each target, and of a schedule
_MARGIN = 1.5  # on the variance, so that one pass is mostly enough
_CORRELATION = 3.0  # the autocorrelation time of the log-likelihood, as a first guess
_SMOOTHEST, _ROUGHEST, _UNSOUND = 0.05, 0.6, 2.4  # variances of an island's log Z
_MOST_PASSES = 64  # after which a target keeps the error that it has


class Schedule(NamedTuple):
    """The pilot's temperatures, and the length of the path up to each."""

    knots: list[float]
    lengths: list[float]

    def temperatures(self, tolerance: float) -> list[float]:
        """Equally long steps, so many that one pass should reach the tolerance."""
        variance = min(max(ISLANDS * tolerance**2 / _MARGIN, _SMOOTHEST), _ROUGHEST)
        steps = max(
            _FEWEST_STEPS, math.ceil(_CORRELATION * self.lengths[-1] ** 2 / PARTICLES / variance)
        )
        return equally_long(self.knots, self.lengths, steps).tolist()


class _State(NamedTuple):
    x: Tensor  # [G, n, d]
    log_prior: Tensor
    log_likelihood: Tensor
    prior_slope: Tensor
    slope: Tensor


class _Population:
    """Two rows of particles for each target, in islands that are resampled apart."""

    def __init__(self, targets: Targets, which: Tensor, islands: int) -> None:
        self.targets, self.which, self.beta = targets, which.repeat_interleave(2), 0.0
        self.state = _visit(
            targets, self.which, targets.from_prior(2 * len(which), islands * PARTICLES // 2)
        )
        self.log_weights = torch.full_like(self.state.log_prior, -math.log(PARTICLES))
        self.step = torch.full_like(
            self.log_weights[:, :1, None], _FIRST_STEP * targets.dim ** (-1 / 4)
        )
        self.basis = targets.traits.spread.expand_as(self.state.x[:, 0]).diag_embed()

    def spread(self) -> float:
        """Of the log-likelihood within a typical target."""
        values = self.state.log_likelihood.where(self.state.log_likelihood.isfinite(), math.nan)
        variances = (values - values.nanmean(1, keepdim=True)).square().nanmean(1)
        return float(variances.nanmedian().nan_to_num(0).sqrt())

    def advance(self, beta: float) -> None:
        """Reweight, resample the islands that need it, and move."""
        gains = zero_if_undefined((beta - self.beta) * self.state.log_likelihood)
        log_weights, self.beta = (self.log_weights + gains).unflatten(1, (-1, PARTICLES)), beta
        due = (effective_size(log_weights) < PARTICLES / 2)[..., None]
        everyone = torch.arange(log_weights[0].numel(), device=gains.device).view_as(log_weights[0])
        survivors = (systematic_indices(log_weights, PARTICLES) + everyone[:, :1]).where(
            due, everyone
        )
        means = log_weights.logsumexp(2, keepdim=True) - math.log(PARTICLES)
        self.log_weights = means.where(due, log_weights).flatten(1)
        self.state = map_fields(lambda part: pick_particles(part, survivors.flatten(1)), self.state)
        self._move()

    def _metric(self) -> Metric:
        """The covariance of the slopes is the mean curvature, however many modes there are."""
        forces = self.state.prior_slope + self.beta * self.state.slope
        whitened = forces @ self.basis
        # Each counts for its direction alone, so that a stray particle cannot set the shape.
        sizes = whitened.norm(dim=2, keepdim=True)
        directions = (whitened / sizes).nan_to_num(0) * self.targets.dim**0.5
        seen = torch.eye(self.targets.dim, dtype=forces.dtype, device=forces.device).lerp(
            directions.mT @ directions / forces.shape[1], 1 - _MEMORY
        )
        basis = torch.linalg.solve_triangular(cholesky(seen).mT, self.basis, upper=True, left=False)
        size = median(sizes, 1)[:, None] / self.targets.dim**0.5
        self.basis = basis = basis / size.where(size > 0, 1).sqrt()
        jitter = (_JITTER * torch.randn_like(self.log_weights)).exp()[..., None]
        return Metric(self.step * jitter, constraints.real, _swapped(basis))

    def _move(self) -> None:
        metric, old = self._metric(), self.state
        beta, which = self.step.new_full((), self.beta), self.which
        if is_wanted():
            old, which = map_fields(lambda part: as_input(part, 0, 1), old), as_input(which, 0)
            metric = Metric(as_input(metric.scale, 0, 1), metric.support, as_input(metric.basis, 0))
        self.state, chance = compiled(_moved, self.targets, which, old, beta, metric)
        alive = old.log_likelihood.isfinite()
        rate = ((chance * alive).sum(1) / alive.sum(1)).nan_to_num(_ACCEPTANCE)
        self.step = self.step * ((rate + _swapped(rate)) / 2 - _ACCEPTANCE).exp()[:, None, None]


def _visit(targets: Targets, which: Tensor, x: Tensor) -> _State:
    with torch.enable_grad():
        x = tracked(x.detach())
        _, *densities = targets.evaluate(which, x)
        slopes = [gradient(finite_or_zero(part), x) for part in densities]
    return _State(x.detach(), *(part.detach() for part in densities), *slopes)


def _moved(
    targets: Targets, which: Tensor, old: _State, beta: Tensor, metric: Metric
) -> tuple[_State, Tensor]:
    """After one Hamiltonian step, and its chance of being accepted."""
    visit = partial(_visit, targets, which)
    new, lost = leap(old, visit, lambda at: at.prior_slope + beta * at.slope, metric, _LEAPS)
    gain = new.log_prior - old.log_prior + beta * (new.log_likelihood - old.log_likelihood)
    chance = zero_if_undefined(gain + lost.sum(2)).clamp(max=0).exp()
    return choose(torch.rand_like(chance) < chance, new, old), chance


def _swapped(halves: Tensor) -> Tensor:
    return halves.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)


def bytes_each(dim: int, row_bytes: int) -> int:
    """In the largest tensors of one target's first pass. A gradient keeps each point's data too."""
    return ISLANDS * PARTICLES * (8 * len(_State._fields) * dim + row_bytes) + 2 * 8 * dim**2


def survey(targets: Targets, which: Tensor) -> Schedule:
    """From a few islands of each of the targets `which`."""
    population, knots, lengths = _Population(targets, which, _PILOT_ISLANDS), [0.0], [0.0]
    while knots[-1] < 1:
        spread = population.spread() + TINY
        goes_on = len(knots) < _MOST_KNOTS and targets.account.affords(
            2 * len(which) * _PILOT_ISLANDS * PARTICLES * _LEAPS
        )
        knots.append(min(1.0, knots[-1] + _PILOT_STRIDE / spread) if goes_on else 1.0)
        lengths.append(lengths[-1] + min(_PILOT_STRIDE, spread * (knots[-1] - knots[-2])))
        if knots[-1] < 1:
            population.advance(knots[-1])
    return Schedule(knots, lengths)


def by_annealing(targets: Targets, schedule: Schedule, which: Tensor) -> Found:
    """Passes of several islands for the targets `which`, until each has reached the tolerance."""
    temperatures = schedule.temperatures(targets.tolerance)
    each, count = PARTICLES * (1 + (len(temperatures) - 1) * _LEAPS), ISLANDS
    found = map_fields(lambda part: part[which], targets.nothing())
    going, islands = (
        torch.arange(len(which), device=which.device),
        found.log_z.new_empty(len(which), 0),
    )
    typical, log_total = None, torch.full_like(found.log_z, -math.inf)
    while (
        len(going)
        and islands.shape[1] < _MOST_PASSES * ISLANDS
        and targets.account.affords(each * count * len(going))
    ):
        population = _Population(targets, which[going], count)
        for beta in temperatures[1:]:
            population.advance(beta)
        log_z = population.log_weights.view(len(going), count, -1).logsumexp(2)
        islands = torch.cat(
            [islands, log_z.new_full((len(which), count), math.nan).index_put((going,), log_z)], 1
        )
        own = islands[going]
        typical = own.var(1).clamp(max=_UNSOUND).nanmean() if typical is None else typical
        # So few islands may agree by chance, so the other targets' scatter counts as one more pass.
        variance = (own.var(1) * own.shape[1] + typical * ISLANDS) / (own.shape[1] + ISLANDS)
        error = (variance / own.shape[1]).sqrt().nan_to_num(math.inf)
        fresh = population.state.x.view(len(going), -1, targets.dim)
        log_weights = population.log_weights.view(len(going), -1)
        x = kept_after(found.x[going], log_total[going], fresh, log_weights)
        log_total[going] = own.logsumexp(1)
        sound = (variance < _UNSOUND) & targets.is_ordinary(x)
        estimate = log_total[going] - math.log(own.shape[1])
        found = found.put(going, Found(estimate, error, error**-2, sound, x))
        going = going[sound & (error > targets.tolerance)]
        short = float((found.std_error[going].median().nan_to_num(0) / targets.tolerance) ** 2 - 1)
        count = 2 * min(2 * ISLANDS, max(1, math.ceil(short * islands.shape[1] / 2)))
    return found
