"""The interface of K densities indexed by label, and its tiled sums for any family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from torchmis.ops.gradients import value_and_gradient
from torchmis.ops.logspace import Power, log_power, log_sum_exp
from torchmis.ops.tiles import map_tiles
from torchmis.proposals.sites import Sites

DensitySum = Callable[[Tensor, Power, Tensor | None], Tensor]
"""`(x[R, N, ...], γ, anchor) -> [R, N]`: log Σₖ cₖ (aₖ qₖ(x))^γ in float64.

The optional anchor `[R, N]` is the log of the term that x was drawn from.
"""


class Terms(NamedTuple):
    """The terms cₖ (aₖ qₖ)^γ of a sum, for each replicate."""

    labels: Tensor  # [R, W]
    log_count: Tensor  # [R, W], log c; -inf leaves the term out
    log_scale: Tensor  # [R, W], log a; finite


class Labelled:
    """The components of some labels, to be evaluated at one point each, many times over."""

    def __init__(self, components: "Components", labels: Tensor) -> None:
        self.components, self.labels = components, labels

    def log_prob(self, x: Tensor) -> Tensor:
        """log q_label(x)."""
        return self.components.log_prob(x, self.labels)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and its gradient. Both are differentiable if gradients are enabled."""
        return value_and_gradient(self.log_prob, x)


class Components(ABC):
    """K densities on one space."""

    size: int
    event_shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    support: Constraint = constraints.real
    sites: Sites | None = None  # if the points are bits, categories or one-hot rows
    has_rsample: bool = True
    positive_everywhere: bool = False
    wants_anchor: bool = True  # whether `density_sum` can use one
    numbers_per_label: int = 0
    """How many parameters are gathered for each point, for planning memory."""

    @abstractmethod
    def sample(self, labels: Tensor) -> Tensor:
        """One point from each labelled component, `[*labels.shape, *event_shape]`."""

    @abstractmethod
    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        """log q_label(x). The batch of `x` has the rank of `labels`, and the two broadcast."""

    def labelled(self, labels: Tensor) -> Labelled:
        """The components of these labels."""
        return Labelled(self, labels)

    def restrict(self, labels: Tensor) -> tuple["Components", Tensor]:
        """Components that are cheap to evaluate often at `labels`, and their labels there."""
        return self, labels

    def let_size_vary(self) -> None:  # noqa: B027
        """Tell compiled graphs that others like these will come, with another K."""

    def reduce_pairs(
        self, x: Tensor, labels: Tensor, reduce: Callable[[Tensor, slice, slice], Tensor]
    ) -> Tensor:
        """Reduce log q of `x[R, N, ...]` under `labels[R, W]` to `[R, N]`, a tile at a time.

        `reduce` gets a tile `[r, n, W]` with its slices of replicates and points.
        """

        def tile(group: slice, part: slice) -> Tensor:
            return reduce(self.log_prob(x[group, part, None], labels[group, None]), group, part)

        return map_tiles(tile, x, labels.shape[1] * self.event_shape.numel())

    def density_sum(self, terms: Terms) -> DensitySum:
        """Prepare a sum over components, to be evaluated at many points."""
        log_scale = terms.log_scale.to(self.dtype)
        log_count = terms.log_count.to(self.dtype)

        def evaluate(x: Tensor, power: Power, anchor: Tensor | None) -> Tensor:
            def reduce(log_q: Tensor, group: slice, part: slice) -> Tensor:
                scaled = log_power(log_q + log_scale[group, None], power)
                return log_sum_exp(scaled + log_count[group, None])

            return self.reduce_pairs(x, terms.labels, reduce).double()

        return evaluate

    def reciprocal_sum(self, x: Tensor, log_coefficients: Tensor, labels: Tensor) -> Tensor:
        """log Σₙ cₙ / q_l(xₙ) for each of `labels[R, W]`: a sum over points, not components."""

        def tile(group: slice, part: slice) -> Tensor:
            log_q = self.log_prob(x[group, None], labels[group, part, None])  # [r, w, N]
            ratios = log_coefficients[group, None] - log_q
            return ratios.masked_fill(ratios.isnan(), -math.inf).logsumexp(-1)

        return map_tiles(tile, labels, x.shape[1] * self.event_shape.numel())
