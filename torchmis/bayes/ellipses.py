"""Weighted Gaussian mixtures with a covariance for each component."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.shapes import join

_CACHED = 2**17  # numbers

# For sampling, a component is a normal core and three Student-t shells, each (share, scale).
# The wide ones reach past the points that were fitted; the narrow one finds a spike in the middle.
CORE, SHELLS, FREEDOM = 0.78, ((0.16, 1.1), (0.04, 2.5), (0.02, 0.2)), 5.0


class Ellipses(NamedTuple):
    """K means and covariances, with the share of the mass that each stands for."""

    log_mass: Tensor  # [K]
    means: Tensor  # [K, d]
    factors: Tensor  # [K, d, d], lower Cholesky factors

    @classmethod
    def single(cls, mean: Tensor, covariance: Tensor) -> "Ellipses":
        """One Gaussian."""
        return cls(mean.new_zeros(1), mean[None], cholesky(covariance[None]))

    def select(self, index: Tensor) -> "Ellipses":
        """Some of the components, with their masses renormalised."""
        return Ellipses(self.log_mass[index].log_softmax(0), self.means[index], self.factors[index])

    def plus(self, other: "Ellipses") -> "Ellipses":
        """Both sets of components, with their masses renormalised."""
        joined = Ellipses(*map(torch.cat, zip(self, other, strict=True)))
        return joined._replace(log_mass=joined.log_mass.log_softmax(0))

    def covariances(self) -> Tensor:
        """`[K, d, d]`."""
        return self.factors @ self.factors.mT

    def merged(self) -> "Ellipses":
        """The one Gaussian with this mixture's mean and covariance."""
        mass = self.log_mass.exp()
        mean = mass @ self.means
        offsets = self.means - mean
        within = (mass[:, None, None] * self.covariances()).sum(0)
        return Ellipses.single(mean, within + (offsets.mT * mass) @ offsets)

    def whiteners(self) -> Tensor:
        """The inverses of the factors."""
        identity = torch.eye(self.means.shape[1], dtype=self.means.dtype, device=self.means.device)
        return torch.linalg.solve_triangular(self.factors, identity, upper=False)

    def log_peaks(self) -> Tensor:
        """Each normal's log-density at its mean."""
        log_volume = self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return -log_volume - self.means.shape[1] / 2 * math.log(2 * math.pi)

    def distances(self, u: Tensor, whiteners: Tensor | None = None) -> Tensor:
        """Squared Mahalanobis distances `[K, B]` of `u[B, d]`."""
        whiteners = self.whiteners() if whiteners is None else whiteners
        centres = (whiteners @ self.means[:, :, None]).flatten(0, 1)

        def of(part: Tensor) -> Tensor:
            z = (whiteners.flatten(0, 1) @ part.mT).sub_(centres)
            z = z.square() if z.requires_grad else z.square_()
            return z.view(*self.means.shape, len(part)).sum(1)

        return join([of(part) for part in u.split(max(256, _CACHED // len(centres)))], 1)

    def log_terms(self, u: Tensor) -> Tensor:
        """log(mass · normal density), `[K, B]`."""
        return torch.add((self.log_mass + self.log_peaks())[:, None], self.distances(u), alpha=-0.5)

    def log_prob(self, u: Tensor) -> Tensor:
        """The Gaussian mixture's log-density."""
        return log_total(self.log_terms(u))

    def heavy_tailed(self, distances: Tensor) -> Tensor:
        """Each component's log-density with its shells, from its squared distances `[K, B]`."""
        dim = self.means.shape[1]
        # The t density's constant, relative to the normal's.
        constant = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2)
        constant -= dim / 2 * math.log(FREEDOM / 2)
        parts = [math.log(CORE) - distances / 2]
        for share, scale in SHELLS:
            shell = (1 + distances / (FREEDOM * scale**2)).log() * -((FREEDOM + dim) / 2)
            parts.append(shell + (constant + math.log(share) - dim * math.log(scale)))
        return log_total(torch.stack(parts)) + self.log_peaks()[:, None]


def log_total(terms: Tensor) -> Tensor:
    """`logsumexp` over the first dimension, several times faster where terms would underflow."""
    peak = terms.detach().amax(0)
    return (terms - peak).clamp_(min=-50).exp_().sum(0).log() + peak


def cholesky(covariances: Tensor) -> Tensor:
    """Cholesky factors, with the least jitter that rounding makes necessary."""
    factors, failed = torch.linalg.cholesky_ex(covariances)
    for exponent in range(-15, 1):
        if not failed.any():
            break
        diagonal = covariances.diagonal(dim1=1, dim2=2).clamp(min=1e-300)
        jitter = (10.0**exponent * (failed > 0).to(diagonal)[:, None] * diagonal).diag_embed()
        covariances = covariances + jitter
        factors, failed = torch.linalg.cholesky_ex(covariances)
    return factors


def free_parameters(dim: int) -> int:
    """How many numbers describe one component."""
    return (dim + 1) * (dim + 2) // 2
