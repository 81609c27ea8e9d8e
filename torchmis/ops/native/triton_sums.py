"""The sums of `gaussian_sums.c` as Triton kernels, for CUDA. Importing this needs Triton.

A program holds a block of lanes while the terms go by, a few at a time. Tensors come as
`[R, d, count]`, so that neighbouring threads read neighbouring numbers. No size is a constant of
the code, so one compiled kernel serves every R, N, K and d.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchmis.ops.native.interface import Side

# A tile is [terms, lanes], so that a thread sums its own lanes without talking to another.
_TERMS, _LANES, _WARPS = 8, 128, 2
_SIZES = ["lanes", "terms", "dim"]


class TritonKernel:
    """See `Kernel`."""

    def log_sum(self, x: Tensor, components: Side, unit: float) -> Tensor:
        peak, total = _peak(components), x.new_empty(x.shape[:2], dtype=torch.float64)
        heights = components.log_weights - peak
        _launch(_log_sums, x, components.x, _padded(_scales(components, unit)), heights, total)
        return total.add_(peak)

    def grad(self, points: Side, components: Side, unit: float) -> Tensor:
        return -_weighted_sums(points, components, unit, None)[1]

    def moments(
        self, points: Side, components: Side, unit: float, factors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        return _weighted_sums(points, components, unit, factors)


def _weighted_sums(
    points: Side, components: Side, unit: float, factors: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """For each component if there are `factors`, and otherwise for each point."""
    peak, scales = _peak(components), _scales(components, unit)
    sides = [(points.x, points.log_weights + peak), (components.x, components.log_weights - peak)]
    (x, own), (y, heights) = sides if factors is None else reversed(sides)
    total, (first, second) = torch.empty_like(own), (x.new_zeros(x.mT.shape) for _ in range(2))
    scales = _padded(scales) if factors is None else scales.contiguous()
    weights = own.to(x.dtype), None if factors is None else _padded(factors.to(x.dtype))
    arguments = (scales, heights, total, *weights, first, second)
    _launch(_moments, x, y, *arguments, BY_COMPONENT=factors is not None)
    return total, first.mT.contiguous(), second.mT


def _peak(components: Side) -> Tensor:
    """`[R, 1]`. Log-weights are taken relative to it, so that float32 can hold them."""
    log_weights = pad(components.log_weights, (0, 1), value=-math.inf)  # there may be none
    return log_weights.nan_to_num(-math.inf, neginf=-math.inf).amax(1, True).nan_to_num(0, 0, 0)


def _scales(components: Side, unit: float) -> Tensor:
    """`[R, d, K]`. Triton would round a Python float to float32."""
    x, _, scales = components
    return x.new_full(x.mT.shape, unit) if scales is None else scales.mT


def _padded(terms: Tensor, value: float = 0.0) -> Tensor:
    """To whole tiles, so that the inner loops need no mask."""
    return pad(terms, (0, -terms.shape[-1] % _TERMS), value=value).contiguous()


def _launch(
    kernel: Any, x: Tensor, y: Tensor, scales: Tensor, heights: Tensor, *more: Any, **flags: bool
) -> None:
    (replicates, lanes, dim), heights = x.shape, _padded(heights.to(x.dtype), -math.inf)
    tensors, sizes = (x.mT.contiguous(), _padded(y.mT), scales, heights), (heights.shape[1], dim)
    with torch.cuda.device_of(x):
        kernel[(replicates * triton.cdiv(lanes, _LANES),)](
            *tensors, *more, lanes, *sizes, _TERMS, _LANES, **flags, num_warps=_WARPS
        )


@triton.jit
def _own_lanes(lanes, LANES: tl.constexpr):
    """This program's replicate and lanes. Those beyond the end repeat the last."""
    blocks = tl.cdiv(lanes, LANES)
    lane = tl.program_id(0) % blocks * LANES + tl.arange(0, LANES)[None, :]
    return (tl.program_id(0) // blocks).to(tl.int64), tl.minimum(lane, lanes - 1), lane < lanes


@triton.jit
def _offsets(x, y, scales, row, lane, term, lanes, terms, BY_COMPONENT: tl.constexpr):
    """In one coordinate: the lanes less the terms in deviations, and the inverse deviations."""
    if BY_COMPONENT:
        scale = tl.load(scales + row * lanes + lane)
    else:
        scale = tl.load(scales + row * terms + term)
    return (tl.load(x + row * lanes + lane) - tl.load(y + row * terms + term)) * scale, scale


@triton.jit
def _exponents(x, y, scales, heights, r, lane, term, lanes, terms, dim, BY_COMPONENT: tl.constexpr):
    """The log of each term at each lane, with -inf for NaN."""
    squares = tl.zeros((term.shape[0], lane.shape[1]), x.dtype.element_ty)
    for j in range(dim):
        offset, _ = _offsets(x, y, scales, r * dim + j, lane, term, lanes, terms, BY_COMPONENT)
        squares += offset * offset
    exponents = tl.load(heights + r * terms + term) - 0.5 * squares
    return tl.where(exponents == exponents, exponents, -math.inf)


@triton.jit(do_not_specialize=_SIZES)
def _log_sums(
    x, y, scales, heights, out, lanes, terms, dim, TERMS: tl.constexpr, LANES: tl.constexpr
):
    """In one pass, with a running maximum (Milakov and Gimelshein 2018)."""
    r, lane, is_used = _own_lanes(lanes, LANES)
    peak = tl.full((1, LANES), -math.inf, x.dtype.element_ty)
    total = tl.zeros((1, LANES), tl.float64)
    for start in range(0, terms, TERMS):
        term = start + tl.arange(0, TERMS)[:, None].to(tl.int64)
        exponents = _exponents(x, y, scales, heights, r, lane, term, lanes, terms, dim, False)
        higher = tl.maximum(peak, tl.max(exponents, 0, keep_dims=True))
        shift = tl.where(higher > -math.inf, higher, 0.0)
        total = total * tl.exp(peak - shift) + tl.sum(tl.exp(exponents - shift), 0, keep_dims=True)
        peak = higher
    tl.store(out + r * lanes + lane, tl.log(total) + peak, is_used)


@triton.jit(do_not_specialize=_SIZES)
def _moments(
    x,
    y,
    scales,
    heights,
    out,
    own,
    factors,
    first,
    second,
    lanes,
    terms,
    dim,
    TERMS: tl.constexpr,
    LANES: tl.constexpr,
    BY_COMPONENT: tl.constexpr,
):
    """The sums of w, w·t·s and w·t². The last two may not fit in registers, so they are added up
    in memory. Each number there belongs to one thread, so the order of its sum is fixed.
    """
    r, lane, is_used = _own_lanes(lanes, LANES)
    log_own, total = tl.load(own + r * lanes + lane), tl.zeros((1, LANES), tl.float64)
    for start in range(0, terms, TERMS):
        term = start + tl.arange(0, TERMS)[:, None].to(tl.int64)
        exponents = _exponents(
            x, y, scales, heights, r, lane, term, lanes, terms, dim, BY_COMPONENT
        )
        # A share is at most 1, but for the rounding of a huge exponent.
        shares = tl.exp(tl.minimum(exponents + log_own, 1.0))
        counts = (exponents + log_own > -math.inf) & (shares > 0)
        shares = tl.where(counts, shares, 0.0)
        if BY_COMPONENT:
            shares *= tl.load(factors + r * terms + term)
        total += tl.sum(shares, 0, keep_dims=True)
        for j in range(dim):
            row = r * dim + j
            offset, scale = _offsets(x, y, scales, row, lane, term, lanes, terms, BY_COMPONENT)
            offset = tl.where(counts, offset, 0.0)
            pull = tl.sum(shares * offset * scale, 0, keep_dims=True)
            tl.atomic_add(first + row * lanes + lane, pull, is_used, sem="relaxed")
            if BY_COMPONENT:
                square = tl.sum(shares * offset * offset, 0, keep_dims=True)
                tl.atomic_add(second + row * lanes + lane, square, is_used, sem="relaxed")
    tl.store(out + r * lanes + lane, total, is_used)
