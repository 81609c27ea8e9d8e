"""Weighted points that stand for the posterior."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.model.frozen import storable
from torchmis.ops.counting import systematic_indices
from torchmis.ops.logspace import effective_size


@storable
class Sample(NamedTuple):
    """Points of nonzero density, with normalised log-weights."""

    x: Tensor  # [B, d]
    log_weights: Tensor  # [B]
    log_likelihood: Tensor  # [B], which unlike a density is the same in all coordinates

    @classmethod
    def of(cls, x: Tensor, log_likelihood: Tensor, log_weights: Tensor | None = None) -> "Sample":
        """From any log-weights, or equal ones."""
        log_weights = torch.zeros_like(log_likelihood) if log_weights is None else log_weights
        alive = (log_weights + log_likelihood).isfinite()
        return cls(x[alive], log_weights[alive].log_softmax(0), log_likelihood[alive])

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """Several samples as one, each counting for its effective size."""
        scaled = [
            sample._replace(log_weights=sample.log_weights + math.log(max(1, sample.ess)))
            for sample in samples
        ]
        x, log_weights, log_likelihood = map(torch.cat, zip(*scaled, strict=True))
        return cls.of(x, log_likelihood, log_weights)

    def mixed(self, other: "Sample", share: float) -> "Sample":
        """Both samples as one, with this share of the weight on `other`."""
        x, _, log_likelihood = map(torch.cat, zip(self, other, strict=True))
        parts = [self.log_weights + math.log1p(-share), other.log_weights + math.log(share)]
        return Sample(x, torch.cat(parts), log_likelihood)

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(effective_size(self.log_weights)) if len(self.x) else 0.0

    def truncated(self) -> "Sample":
        """No point keeps more than √B times the mean weight, so that one cannot rule a fit."""
        ceiling = -math.log(max(1, len(self.x))) / 2
        return self._replace(log_weights=self.log_weights.clamp(max=ceiling).log_softmax(0))

    def thinned(self, size: int) -> "Sample":
        """About `size` points. Keeping them by root weight spares the modes of little mass."""
        if len(self.x) <= size:
            return self
        log_chance = ((self.log_weights / 2).log_softmax(0) + math.log(size)).clamp(max=0)
        kept = (torch.rand_like(log_chance).log() < log_chance).nonzero()[:, 0]
        log_weights = (self.log_weights - log_chance)[kept]
        return Sample.of(self.x[kept], self.log_likelihood[kept], log_weights)

    def median_of(self, values: Tensor) -> Tensor:
        """The weighted median of `values[B]`, near enough."""
        return values[self.resampled(101)].sort().values[50]

    def typical(self) -> Tensor:
        """The indices of points that reach as far out as all but a thousandth of the mass."""
        return self.resampled(1024)

    def resampled(self, size: int) -> Tensor:
        """The indices of `size` equally weighted points."""
        return systematic_indices(self.log_weights, size)
