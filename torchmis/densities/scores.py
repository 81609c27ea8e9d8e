"""One Gaussian by score matching, which needs far fewer points than matching moments does."""

import math

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians, triangular
from torchmis.ops.floats import TINY

_RIDGE = 0.2  # the points that the last fit is worth, for each dimension


def match_scores(before: Gaussians, x: Tensor, grads: Tensor) -> Gaussians:
    """The Σ with Σ·Cov(gradients)·Σ = Cov(x), widened by its misfit. On a Gaussian it is exact."""
    (size, dim), factor = x.shape, before.factors[0]
    z = torch.linalg.solve_triangular(factor, x.mT, upper=False)
    # Directions that the points do not span keep the scale they had.
    ridge = _RIDGE * dim / size * torch.eye(dim, dtype=z.dtype, device=z.device)
    turns = (grads - grads.mean(0)) @ factor / math.sqrt(size - 1)
    curvature = triangular(torch.cat([turns.mT, ridge.sqrt()], 1))
    values, vectors = torch.linalg.eigh(curvature.mT @ (z.cov() + ridge) @ curvature)
    roots = vectors * values.clamp(min=TINY).sqrt().sqrt()
    half = factor @ torch.linalg.solve_triangular(curvature.mT, roots, upper=True)
    mean = x.mean(0) + half @ (half.mT @ grads.mean(0))
    # Whatever Σ leaves unexplained of the gradients makes Cov(x) larger, by about half as much. The
    # weights have their least variance further out still.
    unexplained = grads @ half + torch.linalg.solve_ex(half, (x - mean).mT).result.mT
    widening = 1 + unexplained.square().mean().nan_to_num(0).clamp(max=1)
    return before._replace(means=mean[None], factors=triangular(widening.sqrt() * half[None]))
