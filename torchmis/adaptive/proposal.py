"""A fitted proposal, and the pool of components that draws from it and weighs against it."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Categorical

from torchmis.adaptive.screen import Screen
from torchmis.densities.gaussians import Gaussians, log_total
from torchmis.densities.sample import Sample
from torchmis.model.model import FEWEST_ROWS, Model, Points
from torchmis.model.symmetry import Symmetry
from torchmis.ops.counting import systematic_indices
from torchmis.ops.floats import BELOW_ONE
from torchmis.ops.logspace import Power, log_power, log_sum_exp, zero_if_undefined
from torchmis.ops.shapes import by_pieces, indices_of, join, pick_particles
from torchmis.ops.sobol import scrambled_sobol
from torchmis.proposals.components import Components, DensitySum, Terms
from torchmis.proposals.mixture import Mixture
from torchmis.settings import FEWEST_POINTS

POORLY_SERVED = 3.0  # the variance of one weight
_OFFERED = 2  # times the draws of which a screen would pass enough, so that their mean is sure
_CALIBRATION = 8192  # draws, which give the mean of a screen to a few percent
_CACHED = 2**17  # numbers


class Family(Protocol):
    """Components of one kind. A draw that is NaN is lost, and costs no call."""

    @property
    def size(self) -> int:
        """K."""

    def log_densities(self, x: Tensor) -> Tensor:
        """`[K, B]`."""

    def draw(self, labels: Tensor, cube: Tensor) -> Tensor:
        """A point of each labelled component, from uniform `cube[B, d + 1]`."""


class Proposal(NamedTuple):
    """Families of components with their shares, in coordinates of their own."""

    natural: Tensor  # [d], which coordinates are natural
    floor: float  # see `Model`
    families: tuple[Family, ...]
    shares: Tensor  # of every component, and then of the prior if there is one
    symmetry: Symmetry | None = None
    mixture: Gaussians | None = None  # a summary of the posterior, which shapes moves
    sample: Sample | None = None  # what it was fitted to besides the rounds, in the sorted copy
    variance: float = math.inf  # of one normalised weight, in the latest trial
    is_hopeless: bool = False  # whether refits are unlikely to make it cheaper than annealing
    irregular: bool = False  # whether it took many Gaussians, or had to chase a tail
    lacking: float = 0.0  # the share of Z that the rounds last saw beyond its reach
    overlapping: Symmetry | None = None  # one that holds, though no copy of it is sorted out
    reserved: Tensor | None = None  # the part of each share that no trial can take away
    screen: Screen | None = None  # which is fitted to these very shares

    @classmethod
    def of_the_prior(cls, model: Model) -> "Proposal":
        """With no family yet."""
        return cls(model.natural, model.floor, (), model.traits.spread.new_ones(1))

    @property
    def num_gaussians(self) -> int:
        """In the mixture."""
        return 1 if self.mixture is None else self.mixture.size

    @property
    def totals(self) -> list[float]:
        """Each family's share."""
        sizes = [family.size for family in self.families]
        return [float(part.sum()) for part in self.shares[: sum(sizes)].split(sizes)]

    def seen_from(self, model: Model) -> Model:
        """The model in this proposal's coordinates."""
        return model.in_natural(self.natural).above(self.floor)

    def fold(self, x: Tensor) -> Tensor:
        """The sorted copy of each point, if labels switch."""
        return x if self.symmetry is None else self.symmetry.fold(x)

    def is_sorted(self, x: Tensor) -> Tensor:
        """`[B]`: whether each point is in that copy."""
        return x.isfinite().all(1) if self.symmetry is None else self.symmetry.is_sorted(x)


class FittedPool(Components):
    """A proposal as components for the library's estimators. `model` is in its coordinates."""

    positive_everywhere, has_rsample, dtype = True, False, torch.float64

    def __init__(self, model: Model, proposal: Proposal) -> None:
        self.model, self.proposal, self.size = model, proposal, len(proposal.shares)
        self.event_shape, self.device = torch.Size([model.width]), model.space.device

    def mixture(self) -> Mixture:
        """The pool with its labels."""
        return Mixture(Categorical(self.proposal.shares, validate_args=False), self)

    def spread_over(self, cube: Tensor) -> tuple[Tensor, Tensor]:
        """Points and labels from `cube[..., d + 1]`, whose first column stratifies the labels."""
        shares, first = self.proposal.shares, cube[..., 0].contiguous()
        ends = shares.cumsum(0)
        labels = torch.searchsorted(ends[:-1], first, right=True)
        within = ((first - ends[labels]) / shares[labels] + 1).clamp(0, BELOW_ONE)
        return self.from_cube(labels, torch.cat([within[..., None], cube[..., 1:]], -1)), labels

    def draw_sets(self, count: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Points and labels `[count, size]`, and for each set a log-factor on its weights.

        With that factor the weights are unbiased, whatever the mean of a screen truly is.
        """
        screen, dim = self.proposal.screen, self.model.dim
        if screen is None:
            x, labels = self.spread_over(scrambled_sobol(count, size, dim + 1, self.device))
            return x, labels, x.new_zeros(count, 1)
        offered = math.ceil(_OFFERED * size / screen.rate)
        sets, at_once = [], max(1, self.model.capacity(dim + 1) // offered)
        for done in range(0, count, at_once):
            cube = scrambled_sobol(min(at_once, count - done), offered, dim + 1, self.device)
            x, labels = self.spread_over(cube)
            factors = screen.log_factors(self._guesses(screen, x.flatten(0, 1))).view_as(labels)
            # In the order of their factors, so that the unchosen get their share exactly.
            factors, order = factors.sort(1)
            rows = order.gather(1, systematic_indices(factors, size))
            log_means = factors.logsumexp(1, keepdim=True) - math.log(offered)
            sets.append((pick_particles(x, rows), labels.gather(1, rows), log_means))
        x, labels, log_means = map(torch.cat, zip(*sets, strict=True))
        return x, labels, log_means

    def screened(self, screen: Screen) -> "FittedPool":
        """With this screen, fitted to the present shares."""
        size, dim = self.model.sample_size(_CALIBRATION, self.model.dim), self.model.dim
        x = self.spread_over(scrambled_sobol(1, size, dim + 1, self.device)[0])[0]
        fitted = screen.fitted(self._guesses(screen, x))
        return FittedPool(self.model, self.proposal._replace(screen=fitted))

    def _guesses(self, screen: Screen, x: Tensor) -> Tensor:
        log_prior = self.model.log_prior(x)
        return screen.guess(self.proposal.fold(x), log_prior, self.unscreened(x, log_prior))

    def sample(self, labels: Tensor) -> Tensor:
        cube = torch.rand(*labels.shape, self.model.dim + 1, dtype=self.dtype, device=self.device)
        return self.from_cube(labels, cube)

    def from_cube(self, labels: Tensor, cube: Tensor) -> Tensor:
        """One point from each labelled component."""
        flat, cube, start = labels.flatten(), cube.flatten(0, -2), 0
        x, symmetry = torch.empty_like(cube[:, 1:]), self.proposal.symmetry
        for family in self.proposal.families:
            if len(rows := indices_of((flat >= start) & (flat < start + family.size))):
                x[rows] = self.model.wrap(family.draw(flat[rows] - start, cube[rows]))
            start += family.size
        if symmetry is not None:
            x = symmetry.shuffle(x).masked_fill(~symmetry.is_sorted(x)[:, None], math.nan)
        if len(rows := indices_of(flat >= start)):
            x[rows] = self.model.space.sample(len(rows))
        return x.view(*labels.shape, -1)

    def table(self, x: Tensor, log_prior: Tensor | None = None) -> Tensor:
        """Every component's log-density at `x[B, d]`, as `[K, B]`."""
        proposal, folded = self.proposal, self.proposal.fold(x)
        rows = [family.log_densities(folded) for family in proposal.families]
        if proposal.symmetry is not None:
            rows = [row - proposal.symmetry.log_copies for row in rows]
        if sum(map(len, rows)) < self.size:
            rows.append((self.model.log_prior(x) if log_prior is None else log_prior)[None])
        return zero_if_undefined(join(rows))

    def log_density(self, x: Tensor, log_prior: Tensor) -> Tensor:
        """The log-density of the whole pool at `x[B, d]`, where the prior's is known already."""
        log_pool, screen = self.unscreened(x, log_prior), self.proposal.screen
        if screen is None or not len(x):
            return log_pool
        return log_pool + screen.log_factors(
            screen.guess(self.proposal.fold(x), log_prior, log_pool)
        )

    def unscreened(self, x: Tensor, log_prior: Tensor) -> Tensor:
        """The same before any screen."""
        log_shares, size = self.proposal.shares.log()[:, None], self.chunk_size
        return by_pieces(
            lambda *part: log_total(self.table(*part) + log_shares), size, x, log_prior
        )

    def log_weights(self, points: Points) -> Tensor:
        """The log of the posterior density over the pool's."""
        return points.log_density() - self.log_density(points.x, points.log_prior)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        table = self.table(x.reshape(-1, x.shape[-1])).mT.reshape(*x.shape[:-1], self.size)
        return table.take_along_dim(labels[..., None], -1)[..., 0]

    def density_sum(self, terms: Terms) -> DensitySum:
        def evaluate(x: Tensor, beta: Power, anchor: Tensor | None) -> Tensor:
            table = self.table(x.flatten(0, 1)).view(-1, *x.shape[:2]).transpose(0, 1)
            log_q = table.take_along_dim(terms.labels[..., None], 1) + terms.log_scale[..., None]
            return log_sum_exp(log_power(log_q, beta) + terms.log_count[..., None], 1)

        return evaluate

    @property
    def chunk_size(self) -> int:
        """For how many points a table stays within the cache and the budget."""
        cached = max(FEWEST_POINTS, _CACHED // self.size)
        return max(FEWEST_ROWS, min(self.model.capacity(2 * self.size), cached))
