"""A throw-away population that walks the path to measure it."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move, Moved, metropolis
from torchmis.annealing.path import Particles, Path
from torchmis.annealing.smc import Population, reweight, smc_step
from torchmis.ops.compiling import compiled
from torchmis.ops.floats import TINY
from torchmis.ops.portable import median
from torchmis.ops.shapes import choose, flatten_from, map_fields

PILOT_PARTICLES, TUNING_STEPS = 512, 3

_SPREAD = 0.7  # of the incremental log-weights in a first step, which keeps an ESS of 60%
_MOST_KNOTS = 300
_LAST_GROWTH = 9  # what the spread has gained by the last of those, in multiples of itself
_LARGEST_FACTOR = 1e3  # by which one measurement may lengthen a stride
_LEAST_STRIDE = 1e-9  # relative, so that temperatures differ
_FIRST_PROBES, _LATER_PROBES = 10, 2
_MAD_TO_DEVIATION = 1.5  # for a normal
_TUNING_RATE, _LARGEST_MULTIPLIER = 1.5, 10
_LEAST_SHARE = 1e-5  # of the sites
_TRIALS_TO_TRUST = 16  # at which a coordinate's own acceptance counts as much as that of all


class Walker(Protocol):
    """A population on its way along the path."""

    @property
    def beta(self) -> Tensor:
        """Where it stands."""

    def spread(self, beta: Tensor) -> float:
        """The standard deviation of the incremental log-weights of a step to `beta`."""


def knots_for(walker: Walker, fewest: int = 1, most: float = math.inf) -> Iterator[Tensor]:
    """Inverse temperatures up to 1, to each of which the caller moves the walker in turn.

    Each step's incremental log-weights have about the same spread, as in adaptive tempering (Jasra
    et al. 2011). It grows slowly, so that even a very long path has an end.
    """
    beta, stride = 0.0, 1.0
    for count in itertools.count(1):
        wanted = _SPREAD * (1 + _LAST_GROWTH * count / _MOST_KNOTS)
        for _ in range(2):
            stride = min(stride, 1 - beta)
            stride *= wanted / max(walker.spread(walker.beta + stride), wanted / _LARGEST_FACTOR)
            stride = max(stride, _LEAST_STRIDE * beta, TINY)
        stride = min(stride, 1 / fewest)  # the spread here says little of a transition far ahead
        is_last = beta + stride > 1 - _LEAST_STRIDE or count >= min(most, _MOST_KNOTS)
        beta = 1.0 if is_last else beta + stride
        yield walker.beta.new_tensor(beta)
        if is_last:
            return


class Pilot:
    """Resamples at every temperature, so that its particles are always typical ones."""

    def __init__(self, path: Path, move: Move, metric: Metric, steps: int) -> None:
        """`steps` is the number of moves at each temperature."""
        self.steps = steps
        self.path, self.move, self.metric = path, move, metric
        x = path.draws.x
        self.beta = torch.zeros((), dtype=torch.float64, device=x.device)
        self.particles = path.start(self.beta + 1)
        self.log_tempered = torch.full_like(self.particles.log_own, -path.log_size)
        self.dtype = path.draws.components.dtype
        # A share of the sites is one number for all.
        self.widths = self._initial_widths(x) if move.largest_share is None else self.beta[None] + 1
        factor, exponent = move.ideal_step
        self.multiplier = self.beta + factor / len(self.widths) ** exponent
        self.probes = _FIRST_PROBES

    def spread(self, beta: Tensor) -> float:
        """The standard deviation of the incremental log-weights of a step to `beta`."""
        increments = reweight(self.path, self._population(), beta).log_weights
        increments = increments[increments.isfinite()]
        return float(increments.std()) if len(increments) > 1 else 0.0

    def advance(self, beta: Tensor) -> Metric:
        """Step to `beta`, and return the metric that suits the move there."""
        kernel = partial(self._move, ParticleDensity(self.path, beta))
        step = smc_step(self.path, self._population(), beta, kernel, resample_below=math.inf)
        (self.particles, _, self.log_tempered, _), self.beta = step.population, beta
        return self.metric

    def _population(self) -> Population:
        """With equal weights, so that a replicate that lost all its particles may recover."""
        return Population(self.particles, torch.zeros_like(self.log_tempered), self.log_tempered)

    def _initial_widths(self, x: Tensor) -> Tensor:
        rows = flatten_from(x, 2).flatten(0, 1).double()
        if self.metric.basis is not None:
            basis = self.metric.basis.double()
            rows = torch.linalg.solve_triangular(basis, rows.mT, upper=False).mT
        widths = _MAD_TO_DEVIATION * median((rows - median(rows, 0)).abs(), 0)
        return torch.where(widths > 0, widths, 1)

    def _move(self, density: ParticleDensity, particles: Particles) -> Moved:
        """It tunes the metric as it goes, if the move asks for that."""
        if not self.move.tuned:
            return self.move.run(density, particles, self.metric, self.steps)
        alive = density.log_prob(particles).isfinite()
        share = alive / alive.sum().clamp(min=1)
        on_sites = self.move.largest_share is not None
        largest = self.move.largest_share or _LARGEST_MULTIPLIER
        discrete, dim = self.metric.support.is_discrete and not on_sites, len(self.widths)
        for _ in range(0 if discrete or on_sites else self.probes):
            axes = torch.randperm(max(dim, alive.numel()), device=alive.device)[: alive.numel()]
            arguments = (
                map_fields(Tensor.contiguous, particles),
                self.metric._replace(scale=1.0),
                self.widths,
                alive,
                axes % dim,
            )
            particles, self.widths = compiled(_probed, density, *arguments)
        for _ in range(self.steps + on_sites * self.probes):
            before = particles.x
            particles, acceptance, *_ = self.move.run(density, particles, self._scaled(), 1)
            error = acceptance - self.move.ideal_acceptance
            if discrete:
                # Steps that round to nothing are always accepted. Keep their share moderate.
                changed = flatten_from(particles.x != before, 2).any(-1)
                error = (acceptance - changed.double() - 0.25) / 3
            growth = (_TUNING_RATE * (error * share).sum()).exp()
            self.multiplier = (self.multiplier * growth).clamp(_LEAST_SHARE * on_sites, largest)
        self.metric, self.probes = self._scaled(), _LATER_PROBES
        return Moved(particles, acceptance)

    def _scaled(self) -> Metric:
        shape = self.particles.x.shape[2:] if self.move.largest_share is None else ()
        scale = (self.multiplier * self.widths).to(self.dtype).view(shape)
        return self.metric._replace(scale=scale)


def _probed(
    density: ParticleDensity,
    particles: Particles,
    metric: Metric,
    widths: Tensor,
    alive: Tensor,
    axes: Tensor,
) -> tuple[Particles, Tensor]:
    """Move one coordinate of each particle, and infer its width from the acceptance rate.

    Unlike the particles' spread, this sees the width within one mode and one label.
    """
    x, dtype = particles.x, density.path.draws.components.dtype
    noise = x.new_zeros(len(axes), len(widths))
    noise.scatter_(1, axes[:, None], torch.randn_like(noise[:, :1]))
    metric = metric._replace(scale=2 * widths.to(dtype).view(x.shape[2:]))
    proposed = density.visit(particles, metric.step(x, noise.view_as(x)))
    log_ratio = density.log_prob(proposed) - density.log_prob(particles)
    accepted, chance = metropolis(log_ratio)
    particles = choose(accepted, proposed, particles)

    trials = torch.zeros_like(widths).index_add_(0, axes, alive.flatten().double())
    successes = torch.zeros_like(widths).index_add_(0, axes, chance.flatten())
    overall = successes.sum() / trials.sum()
    shared = _log_width_ratio(overall)
    own = _log_width_ratio((successes + overall / 2) / (trials + 1 / 2))
    change = shared + (own - shared) * trials / (trials + _TRIALS_TO_TRUST)
    return particles, widths * change.nan_to_num(0).exp()


def _log_width_ratio(acceptance: Tensor) -> Tensor:
    """On a Gaussian of width σ, steps of 2s are accepted at the rate (2/π) arctan(σ/s)."""
    return (math.pi / 2 * acceptance.clamp(0.01, 0.95)).tan().log()
