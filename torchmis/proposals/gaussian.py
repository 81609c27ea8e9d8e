"""Gaussian components, whose sums run in a fused loop, or else in tiles of torch."""

from torch import Tensor
from torch.compiler import is_compiling
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchmis.ops.shapes import flatten_from
from torchmis.proposals.components import DensitySum, Terms
from torchmis.proposals.gaussian_fused import fused_sum
from torchmis.proposals.gaussian_tiles import TOLERANCE, tiled_reciprocal_sum, tiled_sum
from torchmis.proposals.normals import Normals


class GaussianComponents(Normals):
    """`Normals`, with the quickest sums that their device allows."""

    def density_sum(self, terms: Terms) -> DensitySum:
        if is_compiling() or not self.wants_anchor:
            return fused_sum(self, terms)
        return tiled_sum(self, terms) or super().density_sum(terms)

    def reciprocal_sum(self, x: Tensor, log_coefficients: Tensor, labels: Tensor) -> Tensor:
        found = tiled_reciprocal_sum(self, x, log_coefficients, labels)
        return super().reciprocal_sum(x, log_coefficients, labels) if found is None else found


def as_gaussian(distribution: Distribution) -> GaussianComponents | None:
    """The tuned form of a batch of K distributions, if it has one."""
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    if type(distribution) is Normal and distribution.loc.dtype in TOLERANCE:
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
