"""Operations of torch that do something else on CUDA, in forms that do the same everywhere."""

import torch
from torch import Tensor


def median(values: Tensor, dim: int) -> Tensor:
    """The lower one. On CUDA, `use_deterministic_algorithms` refuses torch's own."""
    return values.sort(dim).values.select(dim, (values.shape[dim] - 1) // 2)


def try_cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Their factors, and which of them failed. CUDA reports no failure for NaN."""
    factors, info = torch.linalg.cholesky_ex(matrices)
    return factors, (info > 0) | factors.diagonal(dim1=-2, dim2=-1).isnan().any(-1)
