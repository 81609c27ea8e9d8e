"""Cholesky factors of a batch of Hessians that are a band with a dense corner.

The batch's bands, end to end, are one band, which LAPACK factorises in one call.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.densities.gaussians import triangular
from torchmis.latent.layout import Layout
from torchmis.ops.floats import TINY_ROOT
from torchmis.ops.portable import try_cholesky

# Curvatures, relative to the prior's. Among eigenvectors a lower one is more likely an error.
_FLATTEST, _FLATTEST_EXACT = 1e-3, 1e-8
_STEEPEST = 1 / TINY_ROOT  # a curvature that can still be squared
_DOMINANT = 1.05  # a diagonal entry over the rest of its row, with a margin for rounding


class Factor(NamedTuple):
    """L, with H = L Lᵀ. Where the ground is not concave, H is made so."""

    band: Tensor  # [B, m, bandwidth + 1]: entry (i, k) is L[i + k, i]
    cross: Tensor  # [B, m, c], the transpose of the rows below the band
    corner: Tensor  # [B, c, c]

    @classmethod
    def of(
        cls,
        layout: Layout,
        columns: Tensor,
        steps: Tensor,
        frozen: Tensor | None = None,
        exact: bool = False,
    ) -> "Factor":
        """From `columns[B, colours, n]`, which are H times the `steps[n]` of each colour.

        Values that are `frozen[n]` get a row of the identity. `exact` says that H is constant.
        """
        size, columns = len(layout.blocks), columns.nan_to_num(0).clamp(-_STEEPEST, _STEEPEST)
        own = torch.arange(size, device=steps.device)[:, None]
        below = own + torch.arange(layout.bandwidth + 1, device=steps.device)
        linked = (below < size) & (layout.blocks[below % size] == layout.blocks[own])
        if frozen is not None:
            linked &= ~frozen[own] & ~frozen[below % size]
        band = columns[:, layout.colours[own], below % size] * (linked / steps[own])
        flattest = _FLATTEST_EXACT if exact else _FLATTEST
        band[..., 0] = band[..., 0].abs().clamp(min=flattest).where(linked[:, 0], 1)
        band = _cholesky(band)

        rows = columns[:, layout.colours[size:]] / steps[size:, None]
        if not rows.numel():
            return cls(band, rows[..., :size].mT, rows[..., size:])
        cross = _solve(band, rows[..., :size].mT, "N")
        rest = (rows[..., size:] + rows[..., size:].mT) / 2 - cross.mT @ cross
        corner, failed = try_cholesky(rest)
        if failed.any():
            values, vectors = torch.linalg.eigh(rest[failed].nan_to_num(0, 0, 0))
            corner[failed] = triangular(vectors * values.abs().clamp(min=_FLATTEST).sqrt()[:, None])
        return cls(band, cross, corner)

    @property
    def log_volumes(self) -> Tensor:
        """`[B, n]`: each value's part of the log-integral of exp(-wᵀHw / 2)."""
        diagonal = torch.cat([self.band[..., 0], self.corner.diagonal(dim1=1, dim2=2)], 1)
        return math.log(2 * math.pi) / 2 - diagonal.log()

    def whiten(self, grad: Tensor) -> Tensor:
        """L⁻¹ times `grad[B, n]`."""
        first, second = grad[..., None].tensor_split([self.band.shape[1]], 1)
        first = _solve(self.band, first, "N")
        if not second.numel():
            return first[..., 0]
        second = torch.linalg.solve_triangular(
            self.corner, second - self.cross.mT @ first, upper=False
        )
        return torch.cat([first, second], 1)[..., 0]

    def colour(self, white: Tensor) -> Tensor:
        """L⁻ᵀ times `white[B, n]`, which turns standard noise into a draw."""
        first, second = white[..., None].tensor_split([self.band.shape[1]], 1)
        if not second.numel():
            return _solve(self.band, first, "T")[..., 0]
        second = torch.linalg.solve_triangular(self.corner.mT, second, upper=True)
        return torch.cat([_solve(self.band, first - self.cross @ second, "T"), second], 1)[..., 0]


def _cholesky(band: Tensor) -> Tensor:
    if band.shape[2] == 1:
        return band.sqrt()
    from scipy.linalg import lapack

    size, start = band.shape[1], 0
    given = band.cpu().numpy()
    factor = given.reshape(-1, band.shape[2]).copy()
    # LAPACK stops at a matrix that is not positive. That one is damped, and the work goes on.
    while failed := lapack.dpbtrf(factor[start * size :].T, lower=1, overwrite_ab=1)[1]:
        start += (failed - 1) // size
        factor[start * size : (start + 1) * size] = _dominant(given[start])
    return torch.from_numpy(factor).view(band.shape).to(band.device)


def _dominant(band: np.ndarray) -> np.ndarray:
    """With each diagonal entry above the rest of its row, which makes a matrix positive."""
    sizes = abs(band[:, 1:])
    rest = sizes.sum(1) + sum(np.roll(part, gap) for gap, part in enumerate(sizes.T, 1))
    return np.column_stack([np.maximum(band[:, 0], _DOMINANT * rest), band[:, 1:]])


def _solve(band: Tensor, right: Tensor, transpose: str) -> Tensor:
    if band.shape[2] == 1:
        return right / band
    from scipy.linalg import lapack

    # One row that overflowed would otherwise spoil all those after it.
    right = right.nan_to_num(0).clamp(-_STEEPEST, _STEEPEST)
    stacked = (part.flatten(0, 1).cpu().numpy() for part in (band, right))
    found, _ = lapack.dtbtrs(next(stacked).T, next(stacked), uplo="L", trans=transpose)
    return torch.from_numpy(found).reshape(right.shape).to(right.device)
