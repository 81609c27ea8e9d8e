"""The covariance of sums over correlated draws, from the sums of short batches of each state's.

Series are `[S, M, K]`: for each of S states, M batches in order, and their parts of K estimates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.floats import TINY

_EXCHANGING = 1.5  # times the variance of independent chains, beyond which they are not


class Batches(NamedTuple):
    """Every state's draws are cut at the same fractions of its run. Some batches may be empty."""

    sums: Tensor  # [S, M, K]
    sizes: Tensor  # [S, M, 1]

    def centred(self, part: slice = slice(None)) -> Tensor:
        """These batches' sums, less what their sizes would give."""
        sums, sizes = self.sums[:, part], self.sizes[:, part]
        return sums - sizes * sums.sum(1, keepdim=True) / sizes.sum(1, keepdim=True).clamp(min=1)


class Scatter(NamedTuple):
    """Of the total of some series."""

    covariance: Tensor  # [K, K]
    shares: Tensor  # [S, K], of each variance, that come from each state


def scatter_of(series: Tensor) -> Scatter:
    """From centred ones. Chains that swap their states are correlated too, as their sum shows."""
    squares = series.square().sum(1)
    weights = squares.sum(0).clamp(min=TINY).reciprocal()
    times = autocorrelation_times(series, weights)
    scaled = (series * times.sqrt()[:, None, None]).flatten(0, 1)
    covariance, joint = scaled.mT @ scaled, series.sum(0, keepdim=True)
    together = autocorrelation_times(joint, weights) * joint.square().sum((0, 1))
    excess = together @ weights / (covariance.diag() @ weights)
    shares = times[:, None] * squares / covariance.diag().clamp(min=TINY)
    return Scatter(covariance * excess.where(excess > _EXCHANGING, 1), shares)


def autocorrelation_times(series: Tensor, weights: Tensor) -> Tensor:
    """`[S]`, in batches, by Geyer's initial monotone sequence (1992) on a weighted sum over K."""
    length = series.shape[1]
    products = series * weights @ series.mT
    lags = torch.stack([products.diagonal(lag, 1, 2).sum(1) for lag in range(length // 2 * 2)], 1)
    pairs = (lags / lags[:, :1]).nan_to_num(0).unflatten(1, (-1, 2)).sum(2)
    times = (2 * pairs.cummin(1).values.clamp(min=0).sum(1) - 1).clamp(min=1)
    return times / (1 - times / length).clamp(min=1 / 2)  # centring hides this share of it
