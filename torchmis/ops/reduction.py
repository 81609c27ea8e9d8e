"""The hot loop inside a compiled graph, written so that it fuses and stores nothing of size N·K."""

import functools
import math

import torch
from torch import Tensor

from torchmis.ops.compiling import is_learning
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.kernel import FLOOR

_MOST_COORDINATES = 16
"""Up to these, distances are summed term by term. A sum along a dimension would be stored."""


def reduced_log_sum(x: Tensor, means: Tensor, log_c: Tensor, scales: Tensor) -> Tensor:
    """As `fused_log_sum`, with inverse `scales` like `means`."""
    top = log_c.detach().amax(1, keepdim=True).nan_to_num(0, 0, 0)
    heights, points = (log_c - top).to(x.dtype)[:, None], x if is_learning() else x.detach()
    # Inductor stores what two loops share, so the pass for the peak takes the terms backwards.
    # It fuses only loops that read the same dimensions, so each line reads a table of K.
    squares = _squares(points.detach(), means.detach().flip(1), scales.detach().flip(1))
    peak = (heights.detach().flip(2) - squares / 2).amax(2)
    exponents = heights - _squares(points, means, scales) / 2 - peak.nan_to_num(0, 0, 0)[..., None]
    terms = exponents.clamp(min=FLOOR).exp()
    total = terms.where(heights > -math.inf, 0).sum(2)
    log_sum = total.clamp(min=0.5).log().double() + peak.double() + top
    if is_learning() or not x.requires_grad:
        return log_sum
    pulls = [(terms * (m - at) * s.square()).sum(2) for at, m, s in _columns(points, means, scales)]
    return with_gradient(log_sum, x, torch.stack(pulls, 2) / total[..., None])


def with_gradient(values: Tensor, x: Tensor, grad: Tensor) -> Tensor:
    """`values`, with this first derivative. Autograd's own would keep every term."""
    return values + finite_or_zero(((x - x.detach()) * finite_or_zero(grad)).sum(2))


def _columns(x: Tensor, means: Tensor, scales: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each coordinate of the three, to broadcast to `[R, N, K]`."""
    return [
        (x[:, :, None, j], means[:, None, :, j], scales[:, None, :, j]) for j in range(x.shape[2])
    ]


def _squares(x: Tensor, means: Tensor, scales: Tensor) -> Tensor:
    if x.shape[2] > _MOST_COORDINATES:
        return ((x[:, :, None] - means[:, None]) * scales[:, None]).square().sum(3)
    parts = [((at - mean) * scale).square() for at, mean, scale in _columns(x, means, scales)]
    return functools.reduce(torch.add, parts)
