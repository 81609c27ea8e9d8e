"""Counting labels, and drawing indices in proportion to weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.logspace import normalise


class LabelCounts(NamedTuple):
    """The distinct labels of each replicate, padded to the widest with counts of zero."""

    distinct: Tensor  # [R, W]
    counts: Tensor  # [R, W], float64
    slots: Tensor  # [R, N], the column that holds each sample's label


def count_labels(labels: Tensor) -> LabelCounts:
    """Tally `labels[R, N]` in O(N log N) a replicate, whatever K is."""
    ordered, order = labels.sort(-1)
    ranks = (ordered.diff(prepend=ordered[:, :1]) != 0).cumsum(-1)
    width = int(ranks[:, -1].max()) + 1
    # The padding repeats a real label, so that looking it up is always safe.
    distinct = ordered[:, :1].repeat(1, width).scatter_(1, ranks, ordered)
    counts = torch.zeros_like(distinct).scatter_add_(1, ranks, torch.ones_like(ranks))
    return LabelCounts(distinct, counts.double(), torch.empty_like(ranks).scatter_(1, order, ranks))


def invert_cumulative(cumulative: Tensor, quantiles: Tensor) -> Tensor:
    """The indices at `quantiles` in [0, 1) of running totals. A weight of 0 is never picked."""
    return torch.searchsorted(cumulative, (1 - quantiles) * cumulative.narrow(-1, -1, 1))


def even_quantiles(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Evenly spaced points of [0, 1) along the last dimension, each row shifted at random."""
    *batch, size = shape
    shift = torch.rand(*batch, 1, dtype=torch.float64, device=device)
    points = (torch.arange(size, device=device) + shift) / size
    return points.clamp_(max=1 - 2**-53)


def systematic_indices(log_weights: Tensor, size: int) -> Tensor:
    """Resample the last dimension: index i comes `size`·wᵢ times on average, and within 1 of it."""
    quantiles = even_quantiles((*log_weights.shape[:-1], size), log_weights.device)
    return invert_cumulative(normalise(log_weights.detach()).double().cumsum(-1), quantiles)
