"""One Gaussian from points and the slopes at them, which needs far fewer points than moments do."""

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians


def match_scores(before: Gaussians, x: Tensor, slopes: Tensor) -> Gaussians:
    """The Σ with Σ·Cov(slopes)·Σ = Cov(x), which has no sampling error on a Gaussian."""
    (size, dim), factor = x.shape, before.factors[0]
    z = torch.linalg.solve_triangular(factor, x.mT, upper=False)
    # Directions that the points do not span keep the scale they had.
    ridge = 0.2 * dim / size * torch.eye(dim, dtype=z.dtype, device=z.device)
    curvature = torch.linalg.cholesky((slopes @ factor).mT.cov() + ridge)
    values, vectors = torch.linalg.eigh(curvature.mT @ (z.cov() + ridge) @ curvature)
    roots = vectors * values.clamp(min=1e-30) ** 0.25
    half = factor @ torch.linalg.solve_triangular(curvature.mT, roots, upper=True)
    covariance = half @ half.mT
    return Gaussians.single(x.mean(0) + covariance @ slopes.mean(0), covariance, before.periods)
