"""The tuned path: Gaussian exponents as one matrix product of augmented vectors."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchmis.ops.kernel import FLOOR, TiledLogSum, reduced_matmul_precision
from torchmis.ops.logspace import Power, log_power, zero_if_undefined
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.components import Components, DensitySum, Terms

# Stands in for -inf, which a matrix product could turn into NaN.
_ABSENT = -1e30
# The rounding error in a log-density that the expansion may add, by the dtype of the pool.
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}


class GaussianComponents(Components):
    """Normals with diagonal covariances, or with one full covariance that all of them share."""

    positive_everywhere = True

    def __init__(self, means: Tensor, scale: Tensor, full: bool = False) -> None:
        """`scale` is a Cholesky factor `[d, d]` if `full`, else `[d]` or `[K, d]`."""
        self.size, self.event_shape = len(means), means.shape[1:]
        self.dtype, self.device = means.dtype, means.device
        self.means, self.scale, self.full = flatten_from(means, 1), scale, full
        self.shared = full or scale.ndim == 1

    def scale_at(self, labels: Tensor) -> Tensor:
        """The scales of the labelled components, or the one that all share."""
        return self.scale if self.shared else _rows(self.scale, labels)

    def whiten(self, offsets: Tensor, scale: Tensor) -> Tensor:
        """Offsets in standard deviations."""
        if not self.full:
            return offsets / scale
        flat = offsets.reshape(-1, offsets.shape[-1])
        factor = scale.mT.to(flat.dtype)
        return torch.linalg.solve_triangular(factor, flat, upper=True, left=False).view_as(offsets)

    def log_normaliser(self, scale: Tensor) -> Tensor:
        """The log-density at the mean."""
        diagonal = scale.diagonal() if self.full else scale
        return -diagonal.log().sum(-1) - diagonal.shape[-1] / 2 * math.log(2 * math.pi)

    def sample(self, labels: Tensor) -> Tensor:
        return self.from_noise(labels, None)

    def from_noise(self, labels: Tensor, noise: Tensor | None) -> Tensor:
        """The points at standard normal `noise[*labels.shape, d]`, which is drawn if not given."""
        means, scale = _rows(self.means, labels), self.scale_at(labels)
        noise = torch.randn_like(means) if noise is None else noise.to(means)
        if not self.full:
            x = means.addcmul(noise, scale)
        elif reduced_matmul_precision(self.device):
            x = means + (noise.double() @ scale.mT.double()).to(self.dtype)
        else:
            x = means + noise @ scale.mT
        return x.reshape(labels.shape + self.event_shape)

    def log_prob(self, x: Tensor, labels: Tensor) -> Tensor:
        scale = self.scale_at(labels)
        z = self.whiten(flatten_from(x, labels.ndim) - _rows(self.means, labels), scale)
        return torch.add(self.log_normaliser(scale), _sum_of_squares(z), alpha=-0.5)

    def density_sum(self, terms: Terms) -> DensitySum:
        expansion = _expand(self, terms.labels)
        if expansion is None:
            return super().density_sum(terms)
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

    def reciprocal_sum(self, x: Tensor, log_coefficients: Tensor, labels: Tensor) -> Tensor:
        expansion = _expand(self, labels)
        if expansion is None:
            return super().reciprocal_sum(x, log_coefficients, labels)
        peak = log_coefficients.amax(1, keepdim=True).clamp(min=_ABSENT)
        shift = (peak - log_coefficients).clamp(max=-_ABSENT).to(expansion.dtype)
        points = expansion.rows(x, shift, -1.0)
        components = expansion.columns(torch.zeros_like(labels, dtype=torch.float64), -1.0)
        return TiledLogSum()(components.mT, points.mT, anchored=False).double() + peak


def as_gaussian(distribution: Distribution) -> GaussianComponents | None:
    """The tuned form of a batch of K distributions, if it has one."""
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    if type(distribution) is Normal and distribution.loc.dtype in _TOLERANCE:
        scale = distribution.scale.to(distribution.loc.dtype)
        shared = scale.stride(0) == 0 or len(scale) == 1
        scale = scale[0].reshape(-1) if shared else flatten_from(scale, 1)
        return GaussianComponents(distribution.loc, scale)
    if type(distribution) is MultivariateNormal and len(distribution.batch_shape) == 1:
        factors = distribution.scale_tril
        if factors.stride(0) == 0 or len(factors) == 1:
            # Unlike factors[0], this costs no [K, d, d] array in a backward pass.
            factor = distribution._unbroadcasted_scale_tril
            factor = factor if factor.ndim == 2 else factor[0]
            return GaussianComponents(distribution.loc, factor.to(distribution.loc.dtype), True)
    return None


def _sum_of_squares(z: Tensor) -> Tensor:
    """Over the last dimension. torch is slow to reduce a short one, and quick to multiply."""
    if z.shape[-1] == 1:
        return (z * z)[..., 0]
    if z.shape[-1] < 32 and not reduced_matmul_precision(z.device):
        return (z * z) @ z.new_ones(z.shape[-1])
    return (z * z).sum(-1)


def _rows(table: Tensor, labels: Tensor) -> Tensor:
    if len(table) == 1:
        return table[0].expand(*labels.shape, -1)
    if table.shape[1] == 1:  # several times faster than selecting rows of one number
        return table.take(labels)[..., None]
    return table.index_select(0, labels.reshape(-1)).view(*labels.shape, table.shape[1])


class _Expansion:
    """Writes log q_k(x) as row(x) · column(k), about the centre of each replicate's means."""

    def __init__(self, pool: GaussianComponents, labels: Tensor, dtype: torch.dtype) -> None:
        self.pool, self.dtype = pool, dtype
        means, scale = _rows(pool.means, labels).to(dtype), pool.scale_at(labels).to(dtype)
        self.centre = means.detach().mean(1, keepdim=True)
        self.unit = scale if pool.shared else scale.detach().amin(1, keepdim=True)
        offsets = pool.whiten(means - self.centre, self.unit)
        if pool.shared:
            self.slopes, self.distances = offsets, _sum_of_squares(offsets)
        else:
            precisions = (self.unit / scale).square()
            self.slopes = torch.cat([precisions * offsets, -precisions / 2], -1)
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
        factors = torch.cat([self.slopes.mT, torch.ones_like(constants)], 1)
        if anchored:  # beside the anchor, an absent term can be negligible without underflowing
            absent = constants < _ABSENT / 2
            factors, constants = factors * ~absent, constants.masked_fill(absent, FLOOR)
        return torch.cat([factors, constants], 1)

    def rows(self, x: Tensor, shift: Tensor | None, power: Power) -> Tensor:
        z = self.pool.whiten((flatten_from(x, 2) - self.centre).to(self.dtype), self.unit)
        if self.pool.shared:
            features, constants = z, _sum_of_squares(z)[..., None] * -0.5
        else:
            features, constants = torch.cat([z, z.square()], -1), torch.zeros_like(z[..., :1])
        if power is not None:
            features, constants = features * power, constants * power
        if shift is not None:
            constants = constants - shift[..., None]
        return torch.cat([features, constants, torch.ones_like(constants)], -1)


def _expand(pool: GaussianComponents, labels: Tensor) -> _Expansion | None:
    """Expand in the narrowest dtype that survives the cancellation; `None` if neither does."""
    dtype = torch.float64 if reduced_matmul_precision(pool.device) else pool.dtype
    expansion = _Expansion(pool, labels, dtype)
    cancelled = float(expansion.distances.detach().max())
    if cancelled * torch.finfo(dtype).eps <= _TOLERANCE[pool.dtype]:
        return expansion
    if cancelled * torch.finfo(torch.float64).eps <= _TOLERANCE[pool.dtype]:
        return _Expansion(pool, labels, torch.float64)
    return None
