"""Weighted points that stand for the posterior."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.model.model import Model, Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.logspace import effective_size
from torchmis.ops.shapes import indices_of
from torchmis.settings import FEWEST_POINTS

OUTLIERS = 3  # the highest weights, which are clipped where only the bulk is wanted
LEAST_BETA = 1e-30  # of a likelihood, so the search for one is over its logarithm

_TYPICAL_POINTS = 1024  # which leave out a thousandth of the mass
_BETAS, _REFINEMENTS = 12, 3  # that are tried at once, and how often


class Sample(NamedTuple):
    """Points of nonzero density, with normalised log-weights."""

    x: Tensor  # [B, d]
    log_weights: Tensor  # [B]
    log_likelihood: Tensor  # [B], which unlike a density is the same in all coordinates

    @classmethod
    def of(cls, x: Tensor, log_likelihood: Tensor, log_weights: Tensor | None = None) -> "Sample":
        """From any log-weights, or equal ones."""
        log_weights = torch.zeros_like(log_likelihood) if log_weights is None else log_weights
        alive = indices_of((log_weights + log_likelihood).isfinite())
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

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(effective_size(self.log_weights)) if len(self.x) else 0.0

    def points(self, model: Model) -> Points:
        """With their log prior, which costs no calls."""
        return Points(self.x, model.log_prior(self.x), self.log_likelihood)

    def converted(self, model: Model, other: Model) -> "Sample":
        """The points that the coordinates of `other` can hold, in those."""
        x = model.space.convert(self.x, other.space)
        return Sample.of(x, self.log_likelihood, self.log_weights + 0 * other.log_prior(x))

    def truncated(self) -> "Sample":
        """No point keeps more than √B times the mean weight, as in Ionides (2008)."""
        ceiling = -math.log(max(1, len(self.x))) / 2
        return self._replace(log_weights=self.log_weights.clamp(max=ceiling).log_softmax(0))

    def thinned(self, size: int) -> "Sample":
        """About `size` points."""
        if len(self.x) <= size:
            return self
        log_chance = log_chances(self.log_weights, size)
        kept = indices_of(torch.rand_like(log_chance).log() < log_chance)
        log_weights = (self.log_weights - log_chance)[kept]
        return Sample.of(self.x[kept], self.log_likelihood[kept], log_weights)

    def median_of(self, values: Tensor) -> Tensor:
        """The weighted median of `values[B]`, near enough."""
        return values[self.resampled(FEWEST_POINTS)].sort().values[FEWEST_POINTS // 2]

    def typical(self) -> Tensor:
        """The indices of points that reach as far out as all but a thousandth of the mass."""
        return self.resampled(_TYPICAL_POINTS)

    def resampled(self, size: int) -> Tensor:
        """The indices of `size` equally weighted points."""
        return systematic_indices(self.log_weights, size)


def log_chances(log_weights: Tensor, size: int) -> Tensor:
    """Of keeping each of some points, so as to keep `size` at most. Roots spare the light modes."""
    return ((log_weights / 2).log_softmax(-1) + math.log(size)).clamp(max=0)


def clipped(log_weights: Tensor, count: int = 1, ess: float = 0.0) -> Tensor:
    """With the highest of `[..., N]` made equal: `count` of them, or enough to have this ESS.

    So a few points can neither rule nor stall a fit. Where the likelihood rises too suddenly for
    any power of it to bridge, the fit then moves up by levels, as nested sampling does.
    """
    size = log_weights.shape[-1]
    if ess <= 1 or not size:
        return log_weights.minimum(log_weights.topk(min(max(1, count), size)).values[..., -1:])
    rising = (log_weights - log_weights.amax(-1, keepdim=True)).sort()
    log_above = torch.arange(size - 1, -1, -1, device=log_weights.device).to(log_weights).log()
    total, squares = (
        logs.logcumsumexp(-1).logaddexp(log_above + logs)
        for logs in (rising.values, 2 * rising.values)
    )
    enough = (2 * total - squares >= math.log(ess)).sum(-1, keepdim=True)
    zeros = log_weights.isneginf().sum(-1, keepdim=True).clamp(max=size - 1)
    ceiling = rising.indices.gather(-1, zeros + (enough - 1).clamp(min=0))
    return log_weights.minimum(log_weights.gather(-1, ceiling))


def highest_beta(
    log_likelihood: Tensor, log_weights: Tensor, least: float, ess: float, count: int = 1
) -> Tensor:
    """The next inverse temperature of adaptive tempering (Jasra et al. 2011).

    It is the highest β up to 1 with ESS(clipped(weights × likelihood^β)) ≥ `ess`. The arguments are
    `[..., N]`, with leading dimensions for separate targets.
    """
    slope = (log_likelihood - log_likelihood.amax(-1, keepdim=True))[..., None, :]
    steps = torch.linspace(0, 1, _BETAS, dtype=slope.dtype, device=slope.device)
    low = torch.full_like(slope[..., 0], math.log(max(least, LEAST_BETA)))
    high = torch.zeros_like(low)
    for _ in range(_REFINEMENTS):
        logs = low.lerp(high, steps)
        tilted = log_weights[..., None, :] + logs.exp()[..., None] * slope
        enough = effective_size(clipped(tilted, count)) >= ess
        last = (enough * steps).argmax(-1, keepdim=True)
        low, high = logs.gather(-1, last), logs.gather(-1, (last + 1).clamp(max=_BETAS - 1))
    return low[..., 0].exp()
