"""Gaussian sums in one fused loop: that of the device's kernel, or of a compiled graph."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.ops.fused import fused_log_sum, log_sum_in_graph
from torchmis.ops.logspace import Power, log_power
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.components import DensitySum, Terms
from torchmis.proposals.gaussian_tiles import TOLERANCE
from torchmis.proposals.normals import Normals

_DEVIATIONS = 10  # an error in a point's place changes its log-density by up to this many times


def fused_sum(pool: Normals, terms: Terms) -> DensitySum:
    """`Components.density_sum`. It needs no anchor."""
    means, scale = pool.means_at(terms.labels), pool.scale_at(terms.labels)
    log_heights = terms.log_scale + pool.log_normaliser(scale)
    at_power_one = log_heights + terms.log_count
    inverse_scale: Tensor | float = 1.0
    log_sum: Callable[..., Tensor] = fused_log_sum
    if is_compiling():
        log_sum = functools.partial(log_sum_in_graph, has_kernel=not pool.wants_anchor)
    if pool.full:
        means, whitened = _whitening(pool, means)
    else:
        inverse_scale = pool.one_inverse_scale or scale.reciprocal()

    def evaluate(x: Tensor, power: Power, anchor: Tensor | None) -> Tensor:
        x = whitened(flatten_from(x, 2)) if pool.full else flatten_from(x, 2)
        if power is None:
            return log_sum(x, means, at_power_one, inverse_scale)
        is_plain = not isinstance(power, Tensor) or not (power.requires_grad or is_compiling())
        root = math.sqrt(power) if is_plain else power**0.5
        log_c = log_power(log_heights, power) + terms.log_count
        return log_sum(x, means, log_c, inverse_scale * root)

    return evaluate


def _whitening(pool: Normals, means: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The means in deviations from each replicate's centre, and the same map for points.

    Both are in a dtype that keeps far clusters sharp.
    """
    centre = means.detach().mean(1, keepdim=True).double()

    def exactly(x: Tensor) -> Tensor:
        return pool.whiten(x.double() - centre, pool.scale)

    white = exactly(means)
    if is_compiling():
        return white, exactly
    reach = float(white.detach().abs().max()) if means.numel() else 0.0
    blur = _DEVIATIONS * reach * torch.finfo(pool.dtype).eps
    dtype = pool.dtype if blur <= TOLERANCE[pool.dtype] else torch.float64
    return white.to(dtype), lambda x: exactly(x).to(dtype)
