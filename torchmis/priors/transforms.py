"""Two bijections that torch's registry lacks."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from torchmis.ops.portable import try_cholesky


class Sinh(Transform):
    """x = loc + scale · sinh(u), which turns power-law tails into exponential ones."""

    domain = codomain = constraints.real
    bijective = True

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.loc, self.scale = loc, scale

    def _call(self, x: Tensor) -> Tensor:
        return self.loc + self.scale * x.sinh()

    def _inverse(self, y: Tensor) -> Tensor:
        return ((y - self.loc) / self.scale).asinh()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scale.log() + torch.logaddexp(x, -x) - math.log(2)


class PositiveDefinite(Transform):
    """From the lower triangle of a Cholesky factor, with its diagonal in logs."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        size = _side(x)
        rows, columns = torch.tril_indices(size, size, device=x.device)
        factor = x.new_zeros(*x.shape[:-1], size, size)
        factor[..., rows, columns] = x
        factor = factor.tril(-1) + factor.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        product = factor @ factor.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        factor, failed = try_cholesky(y)
        factor = factor.tril(-1) + factor.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], device=y.device)
        return factor[..., rows, columns].masked_fill(failed[..., None], math.nan)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = _side(x)
        row = torch.arange(size, device=x.device)
        log_diagonal = x[..., row * (row + 3) // 2]
        return size * math.log(2) + (log_diagonal * (size + 1 - row)).sum(-1)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


def _side(triangle: Tensor) -> int:
    return math.isqrt(2 * triangle.shape[-1])
