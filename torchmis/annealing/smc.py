"""The step of sequential Monte Carlo: reweight, resample, move (Del Moral, Doucet and Jasra 2006).

Tensors are `[G, N, ...]`, where G counts independent rows: replicates, or sets of data. Shapes stay
fixed and nothing waits for the device. Without resampling it is annealed importance sampling (Neal
2001), and on falling temperatures it anneals in reverse.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchmis.annealing.moves import Moved
from torchmis.ops.counting import systematic_indices
from torchmis.ops.devices import is_on_host
from torchmis.ops.logspace import effective_size, independent_error, normalise, zero_if_undefined
from torchmis.ops.shapes import map_fields, pick_particles

Kernel = Callable[[Any], Moved]
"""From particles to particles, under the density at the step's temperature."""


class TemperedPath(Protocol):
    """Densities q·w_β, from a reference q at β = 0 to a target at β = 1."""

    def retemper(self, particles: Any, beta: Any) -> Any:
        """The same particles, with whatever they hold that depends on the temperature."""

    def log_weight(self, particles: Any, beta: Any) -> Tensor:
        """log w_β."""


class Population(NamedTuple):
    """Weighted particles at one temperature. An island's weights sum to its estimate of Z there."""

    particles: Any  # a named tuple of tensors `[G, N, ...]`
    log_weights: Tensor  # [G, N]
    log_tempered: Tensor  # [G, N], log w_β of each particle
    ancestors: Tensor | None = None  # [G, N], the first draw of each, once any was resampled

    @classmethod
    def of(cls, particles: Any, log_tempered: Tensor) -> "Population":
        """Draws of the reference, each weighted by its w_β."""
        return cls(particles, log_tempered, log_tempered)

    def lone_error(self, island: int) -> Tensor:
        """`[G, islands]`: the relative error of each estimate, from its own weights.

        Descendants of different first draws are nearly independent, whereas siblings are not (Chan
        and Lai 2013).
        """
        shares = normalise(self.log_weights.detach().unflatten(1, (-1, island))).flatten(1)
        if self.ancestors is not None:
            shares = torch.zeros_like(shares).scatter_add_(1, self.ancestors, shares)
        return independent_error(effective_size(shares.log().unflatten(1, (-1, island))), island)


class Step(NamedTuple):
    """The population after a step, and what happened on the way."""

    population: Population
    reweighted: Population
    resampled: Any  # the particles
    before_move: Tensor  # their log-weights
    moved: Moved


def smc_step(
    path: TemperedPath,
    population: Population,
    beta: Any,
    kernel: Kernel,
    resample_below: float = 0.0,
    island: int | None = None,
) -> Step:
    """To the temperature `beta`.

    Each `island` of so many particles, by default a whole row, is resampled if its ESS is below
    this share of them.
    """
    particles, log_weights, _, ancestors = reweighted = reweight(path, population, beta)
    survivors = None
    if resample_below:
        survivors, log_weights = _resample(log_weights, resample_below, island)
    if survivors is not None:
        particles = map_fields(lambda field: pick_particles(field, survivors), particles)
        ancestors = survivors if ancestors is None else ancestors.gather(1, survivors)
    moved = kernel(particles)
    gained = log_weights if moved.log_increments is None else log_weights + moved.log_increments
    log_tempered = path.log_weight(moved.particles, beta)
    after = Population(moved.particles, gained, log_tempered, ancestors)
    return Step(after, reweighted, particles, log_weights, moved)


def reweight(path: TemperedPath, population: Population, beta: Any) -> Population:
    """A step with no move, as the last one is."""
    particles = path.retemper(population.particles, beta)
    log_tempered = path.log_weight(particles, beta)
    increments = zero_if_undefined(log_tempered - population.log_tempered)
    log_weights = population.log_weights + increments
    return Population(particles, log_weights, log_tempered, population.ancestors)


def _resample(log_weights: Tensor, below: float, size: int | None) -> tuple[Tensor | None, Tensor]:
    """Systematically. An island keeps its total weight."""
    size = size or log_weights.shape[1]
    islands = log_weights.unflatten(1, (-1, size))
    due = (effective_size(islands) < below * size)[..., None]
    places = torch.arange(log_weights.shape[1], device=islands.device).view(-1, size)
    survivors = torch.where(due, systematic_indices(islands, size) + places[:, :1], places)
    if is_on_host(due) and not due.any():
        return None, log_weights
    mean = islands.logsumexp(2, keepdim=True) - math.log(size)
    return survivors.flatten(1), torch.where(due, mean, islands).flatten(1)
