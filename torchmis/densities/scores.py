"""One Gaussian by score matching, which needs far fewer points than matching moments does."""

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians, triangular
from torchmis.model.model import Model
from torchmis.ops.floats import TINY

_PAIRS, _ROUNDS = 512, 4  # of opposite points, and of Newton's steps
_RIDGE = 0.2  # the points that the last fit is worth, for each dimension
_MOST_CHANGE = 2.0  # of a precision, in one round


def match_scores(before: Gaussians, x: Tensor, grads: Tensor) -> Gaussians:
    """The Σ with Σ·Cov(gradients)·Σ = Cov(x), widened by its misfit. On a Gaussian it is exact."""
    (size, dim), factor = x.shape, before.factors[0]
    z = torch.linalg.solve_triangular(factor, x.mT, upper=False)
    # Directions that the points do not span keep the scale they had.
    ridge = _RIDGE * dim / size * torch.eye(dim, dtype=z.dtype, device=z.device)
    curvature = torch.linalg.cholesky((grads @ factor).mT.cov() + ridge)
    values, vectors = torch.linalg.eigh(curvature.mT @ (z.cov() + ridge) @ curvature)
    roots = vectors * values.clamp(min=TINY).sqrt().sqrt()
    half = factor @ torch.linalg.solve_triangular(curvature.mT, roots, upper=True)
    covariance = half @ half.mT
    mean = x.mean(0) + covariance @ grads.mean(0)
    # Whatever Σ leaves unexplained of the gradients makes Cov(x) larger, by about half as much. The
    # weights have their least variance further out still.
    unexplained = grads @ half + torch.linalg.solve_ex(half, (x - mean).mT).result.mT
    widening = 1 + unexplained.square().mean().nan_to_num(0).clamp(max=1)
    return Gaussians.single(mean, widening * covariance, before.periods)


def variational(model: Model, fit: Gaussians) -> Gaussians:
    """Newton's steps towards the Gaussian under which gradient and curvature are right on average.

    In many dimensions a slight skew in each puts all the mass far from the mode. This follows it.
    """
    mean, root = fit.means[0], fit.factors[0]
    size = min(_PAIRS, model.capacity(2 * model.dim))
    identity = torch.eye(model.dim, dtype=mean.dtype, device=mean.device)
    for remaining in reversed(range(_ROUNDS)):
        z = torch.randn(size, model.dim, dtype=mean.dtype, device=mean.device)
        z = torch.cat([z, -z])  # opposite pairs keep the skew out of the curvature
        # What the Gaussian itself explains is taken off, and most of the noise with it.
        rest = model.evaluate_with_gradient(mean + z @ root.mT)[1] @ root + z
        bend = rest.mT @ z / len(z)
        values, vectors = torch.linalg.eigh(identity - (bend + bend.mT) / 2)
        # A curvature from fewer pairs than dimensions is noisy, so it is only partly believed.
        trust = size / (size + model.dim) if remaining else size / (size + 2 * model.dim)
        turn = vectors * values.clamp(1 / _MOST_CHANGE, _MOST_CHANGE) ** (-trust / 2)
        mean, root = mean + root @ (turn @ (turn.mT @ rest.mean(0))), root @ turn
    return fit._replace(means=mean[None], factors=triangular(root[None]))
