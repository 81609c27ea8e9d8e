"""Narrow tilted Gaussians of unequal mass in the unit cube, for which log Z = 0."""

import math

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Uniform

from torchmis.problems.bayesian import Problem


def components(dim: int, seed: int = 0) -> tuple[torch.Tensor, MultivariateNormal]:
    """Four log-shares and peaks, each of which is the highest over 1% of the cube or more."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    log_shares = torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64).log()
    while True:
        widths = 0.002 * 3 ** uniform(4, 1) * 2 ** uniform(4, dim)
        roots = torch.linalg.qr(uniform(4, dim, dim) - 0.5).Q * widths[:, None]
        normals = MultivariateNormal(0.15 + 0.7 * uniform(4, dim), roots @ roots.mT)
        highest = (normals.log_prob(uniform(4000, 1, dim)) + log_shares).argmax(1)
        if highest.bincount(minlength=4).min() >= 40:
            return log_shares, normals


def peaks(dim: int = 16, seed: int = 0) -> Problem:
    """As a problem for `evidence`."""
    log_shares, normals = components(dim, seed)
    prior = Uniform(torch.zeros(dim, dtype=torch.float64), 1)
    return Problem(lambda x: (normals.log_prob(x[:, None]) + log_shares).logsumexp(1), prior, 0.0)


def one_point(dim: int = 16, seed: int = 0):
    """The same likelihood in NumPy, for one point."""
    log_shares, normals = components(dim, seed)
    means, whiteners = normals.loc.numpy(), normals.scale_tril.inverse().numpy()
    tops = log_shares.numpy() + np.linalg.slogdet(whiteners)[1] - dim / 2 * math.log(math.tau)
    return lambda x: np.logaddexp.reduce(
        tops - np.square(whiteners @ (x - means)[..., None]).sum((1, 2)) / 2
    )
