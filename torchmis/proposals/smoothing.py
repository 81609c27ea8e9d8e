"""Gaussian kernels around posterior draws."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchmis.ops.checks import has_float64, positive_number
from torchmis.ops.portable import try_cholesky

# Kernels with under half the target's variance would give weights of infinite variance.
_BANDWIDTH = 0.8
# Beyond this dimension, kernels on the draws themselves make a pool that is far too wide.
_MAX_UNSHRUNK = 6


def checked_draws(draws: Any) -> Tensor:
    """`draws` as a floating-point tensor of finite numbers."""
    if not isinstance(draws, Tensor):
        draws = torch.tensor(draws, device="cpu")
    has_float64("draws", draws.device)
    if not draws.is_floating_point():
        draws = draws.to(torch.get_default_dtype())
    if not draws.isfinite().all():
        raise ValueError("draws must be finite, got NaN or infinite values")
    return draws.detach()


def kernels_around(draws: Any, bandwidth: float | None = None) -> Distribution:
    """One Gaussian for each row of `draws[K, d]` or `draws[K]`, all with one covariance."""
    draws = checked_draws(draws)
    if draws.ndim not in (1, 2) or draws.numel() == 0:
        raise ValueError(f"draws must have shape [K, d] or [K], got {list(draws.shape)}")
    rows = draws.reshape(len(draws), -1).double()
    size, dim = rows.shape
    if size <= dim:
        raise ValueError(f"draws must have more rows than dimensions, got {list(draws.shape)}")
    factor, failed = try_cholesky(rows.mT.cov().reshape(dim, dim))
    if failed or (factor.diagonal() <= 1e-7 * rows.std(0)).any():
        raise ValueError(
            "draws must vary in every direction, but a column is constant or follows from the "
            "others; drop derived quantities"
        )

    spread = 1.0
    if bandwidth is None:
        spread = min(1.0, _MAX_UNSHRUNK / dim)
        bandwidth = math.sqrt(1 - spread + spread * _BANDWIDTH**2)
    factor = (factor * positive_number("bandwidth", bandwidth)).to(draws.dtype)
    if draws.ndim == 1:
        return Normal(draws, factor[0, 0], validate_args=False)
    means = draws.lerp(draws.mean(0), 1 - math.sqrt(spread))
    return MultivariateNormal(means, scale_tril=factor, validate_args=False)
