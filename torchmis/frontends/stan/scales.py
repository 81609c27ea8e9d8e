"""How far a Stan program's mass lies from the origin, since it has no prior to draw from."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.ops.gradients import value_and_gradient

_POINTS, _ROUNDS = 16, 60
_MOST_CHANGE = 2.0  # of a width in one round, and of a mean in widths
_USUAL = 2.0  # Stan starts within this of the origin


def reach_of(log_density: Callable[[Tensor], Tensor], dim: int) -> Tensor | None:
    """`[d]`, or `None` if the density was 0 wherever it was tried.

    A cloud moves uphill, and takes widths at which its gradients are about 1. Unlike a search for
    the top, it does not fall down the neck of a hierarchy.
    """
    mean = torch.zeros(dim, dtype=torch.float64)
    width, has_hit, settled = mean + 1, False, 0
    for turn in range(_ROUNDS):
        noise = torch.randn(_POINTS // 2, dim, dtype=torch.float64)
        noise = torch.cat([noise, -noise]) * (1 if has_hit else 1.5 ** (turn // 2 * (-1) ** turn))
        heights, grads = value_and_gradient(log_density, mean + width * noise)
        alive = heights.isfinite()
        if alive.sum() < _POINTS / 2:
            if alive.any():
                mean, has_hit = mean + width * noise[heights.argmax()], True
            width = width / _MOST_CHANGE if has_hit else width
            continue
        grads, has_hit = grads[alive] * width, True
        bend = grads.std(0)
        step = (grads.mean(0) / bend).nan_to_num(0).clamp(-_MOST_CHANGE, _MOST_CHANGE)
        change = bend.rsqrt().clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        # A gradient that the whole cloud shares asks for longer strides, however it varies.
        change = change.masked_fill(step.abs() == _MOST_CHANGE, _MOST_CHANGE)
        mean, width = mean + width * step, width * change
        settled = settled + 1 if change.log().abs().max() < 0.6 and step.abs().max() < 0.3 else 0
        if settled == 4:
            break
    return torch.maximum(mean.abs(), _USUAL * width).clamp(min=_USUAL) if has_hit else None
