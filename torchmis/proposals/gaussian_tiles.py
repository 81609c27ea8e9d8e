"""Gaussian sums in torch, on any device: exponents as one product of augmented vectors."""

import math

import torch
from torch import Tensor

from torchmis.ops.kernel import FLOOR, TiledLogSum, reduced_matmul_precision, sum_of_squares
from torchmis.ops.logspace import Power, log_power, zero_if_undefined
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.components import DensitySum, Terms
from torchmis.proposals.normals import Normals

# Stands in for -inf, which a matrix product could turn into NaN.
_ABSENT = -1e30

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}
"""The rounding error in a log-density that a fast path may add, by the dtype of the pool."""


def tiled_sum(pool: Normals, terms: Terms) -> DensitySum | None:
    """`Components.density_sum`, or `None` if the expansion would lose too much precision."""
    expansion = _expand(pool, terms.labels)
    if expansion is None:
        return None
    log_coefficients = terms.log_scale + terms.log_count
    kernel = TiledLogSum(tame=expansion.is_compact(log_coefficients))
    at_power_one = expansion.columns(log_coefficients, anchored=True)

    def evaluate(x: Tensor, power: Power, anchor: Tensor | None) -> Tensor:
        columns = at_power_one
        if power is not None or anchor is None:
            scaled = log_power(terms.log_scale, power) + terms.log_count
            columns = expansion.columns(scaled, power, anchored=anchor is not None)
        shift = None if anchor is None else anchor.detach().to(expansion.dtype)
        rows = expansion.rows(x, shift, power)
        total = kernel(rows, columns, anchored=shift is not None).double()
        if shift is not None:
            return total + shift
        return zero_if_undefined(total).masked_fill(total < _ABSENT / 2, -math.inf)

    return evaluate


def tiled_reciprocal_sum(
    pool: Normals, x: Tensor, log_coefficients: Tensor, labels: Tensor
) -> Tensor | None:
    """`Components.reciprocal_sum`, likewise."""
    expansion = _expand(pool, labels)
    if expansion is None:
        return None
    peak = log_coefficients.amax(1, keepdim=True).clamp(min=_ABSENT)
    shift = (peak - log_coefficients).clamp(max=-_ABSENT).to(expansion.dtype)
    points = expansion.rows(x, shift, -1.0)
    components = expansion.columns(torch.zeros_like(labels, dtype=torch.float64), -1.0)
    return TiledLogSum()(components.mT, points.mT, anchored=False).double() + peak


class _Expansion:
    """Writes log q_k(x) as row(x) · column(k), about the centre of each replicate's means."""

    def __init__(self, pool: Normals, labels: Tensor, dtype: torch.dtype) -> None:
        self.pool, self.dtype = pool, dtype
        means, scale = pool.means_at(labels).to(dtype), pool.scale_at(labels).to(dtype)
        self.centre = means.detach().mean(1, keepdim=True)
        self.unit = scale if pool.shared else scale.detach().amin(1, keepdim=True)
        offsets = pool.whiten(means - self.centre, self.unit)
        if pool.shared:
            self.grads, self.distances = offsets, sum_of_squares(offsets)
        else:
            precisions = (self.unit / scale).square()
            self.grads = torch.cat([precisions * offsets, -precisions / 2], -1)
            self.distances = (precisions * offsets.square()).sum(-1)
        self.constants = pool.log_normaliser(scale) - self.distances / 2

    def is_compact(self, log_coefficients: Tensor) -> bool:
        """Whether every term is within floating-point range of the others, near the pool."""
        present = log_coefficients.detach().nan_to_num(neginf=math.nan)
        spread = (present.nanmean(1, keepdim=True) - present).nan_to_num(0).abs().max()
        reach = -math.log(torch.finfo(self.dtype).tiny)
        return self.pool.shared and bool(2 * (self.distances.detach().max() + spread) < reach)

    def columns(
        self, log_coefficients: Tensor, power: Power = None, anchored: bool = False
    ) -> Tensor:
        constants = (log_power(self.constants, power) + log_coefficients).clamp(min=_ABSENT)
        constants = constants.to(self.dtype)[:, None]
        factors = torch.cat([self.grads.mT, torch.ones_like(constants)], 1)
        if anchored:  # beside the anchor, an absent term can be negligible without underflowing
            absent = constants < _ABSENT / 2
            factors, constants = factors * ~absent, constants.masked_fill(absent, FLOOR)
        return torch.cat([factors, constants], 1)

    def rows(self, x: Tensor, shift: Tensor | None, power: Power) -> Tensor:
        z = self.pool.whiten((flatten_from(x, 2) - self.centre).to(self.dtype), self.unit)
        if self.pool.shared:
            features, constants = z, sum_of_squares(z)[..., None] * -0.5
        else:
            features, constants = torch.cat([z, z.square()], -1), torch.zeros_like(z[..., :1])
        if power is not None:
            features, constants = features * power, constants * power
        if shift is not None:
            constants = constants - shift[..., None]
        return torch.cat([features, constants, torch.ones_like(constants)], -1)


def _expand(pool: Normals, labels: Tensor) -> _Expansion | None:
    """Expand in the narrowest dtype that survives the cancellation; `None` if neither does."""
    dtype = torch.float64 if reduced_matmul_precision(pool.device) else pool.dtype
    expansion = _Expansion(pool, labels, dtype)
    cancelled = float(expansion.distances.detach().max())
    if cancelled * torch.finfo(dtype).eps <= TOLERANCE[pool.dtype]:
        return expansion
    if cancelled * torch.finfo(torch.float64).eps <= TOLERANCE[pool.dtype]:
        return _Expansion(pool, labels, torch.float64)
    return None
