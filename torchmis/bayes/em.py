"""Expectation-maximisation of a Gaussian mixture on weighted points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.ellipses import Ellipses, cholesky, log_total

# Too narrow is far worse than too wide, so a covariance from n points is scaled by 1 + this / n.
_CAUTION = 4.0


class Cloud(NamedTuple):
    """Weighted points."""

    u: Tensor  # [B, d]
    log_weights: Tensor  # [B], normalised
    log_target: Tensor  # [B], the normalised density, or a constant where that is not known

    def thinned(self, size: int) -> "Cloud":
        """About `size` points. Keeping them by root weight spares the modes of little mass."""
        if len(self.u) <= size:
            return self
        log_chance = ((self.log_weights / 2).log_softmax(0) + math.log(size)).clamp(max=0)
        kept = (torch.rand_like(log_chance).log() < log_chance).nonzero()[:, 0]
        log_weights = (self.log_weights - log_chance)[kept].log_softmax(0)
        return Cloud(self.u[kept], log_weights, self.log_target[kept])


def maximise(fit: Ellipses, cloud: Cloud, iterations: int) -> Ellipses:
    """Improve `fit`. Its covariances also serve as a prior, worth a few points each."""
    size, dim = cloud.u.shape
    anchor, strength = fit.covariances(), dim / 2 + 1
    points = _Products(cloud.u, fit) if _Products.suits(fit) else _Offsets(cloud.u)
    for _ in range(iterations):
        terms = points.log_terms(fit)
        shares = terms.sub_(log_total(terms) - cloud.log_weights)  # [K, B]
        peak = shares.amax(1, keepdim=True)
        shares = shares.sub_(peak).clamp_(min=-200).exp_()
        total = shares.sum(1, keepdim=True)
        # A component that rests on one or two points learns from its best few alike.
        lonely = total[:, 0] < strength
        ceiling = shares[lonely].topk(min(size, dim + 2)).values[:, -1:].clamp(min=1e-12)
        shares[lonely] = shares[lonely].clamp_(max=ceiling)
        shares = shares.div_(shares.sum(1, keepdim=True))
        support = shares.norm(dim=1).pow(-2)[:, None, None]
        means, covariances = points.moments(shares)
        covariances = (support * covariances + strength * anchor) / (support + strength)
        factors = cholesky(covariances * (1 + _CAUTION / support))
        fit = Ellipses((total.log() + peak)[:, 0], means, factors)
    return fit


class _Offsets:
    """The direct way, through every point's offset from every mean."""

    def __init__(self, u: Tensor) -> None:
        self.u, self.columns = u, u.mT.contiguous()

    def log_terms(self, fit: Ellipses) -> Tensor:
        return fit.log_terms(self.u)

    def moments(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        means = shares @ self.u
        offsets = (self.columns - means[:, :, None]).mul_(shares.sqrt()[:, None])
        return means, offsets @ offsets.mT


class _Products:
    """Both steps as one matrix product with the points' pairwise products of coordinates."""

    @staticmethod
    def suits(fit: Ellipses) -> bool:
        """It pays for many components, and cancels badly if they are tiny beside their spread."""
        count, dim = fit.means.shape
        return count > 2 + dim / 2 and bool(fit.distances(fit.means).max() < 1e9)

    def __init__(self, u: Tensor, fit: Ellipses) -> None:
        whole = fit.merged()
        self.centre, self.factor = whole.means[0], whole.factors[0]
        z = whole.whiteners()[0] @ (u - self.centre).mT
        z = torch.cat([z, torch.ones_like(z[:1])])
        self.rows, self.columns = torch.triu_indices(len(z), len(z), device=z.device)
        self.products = z[self.rows].mul_(z[self.columns])

    def log_terms(self, fit: Ellipses) -> Tensor:
        shifts = (self.centre - fit.means)[:, :, None]
        affine = fit.whiteners() @ torch.cat([self.factor.expand_as(fit.factors), shifts], 2)
        form = (affine.mT @ affine)[:, self.rows, self.columns]
        form = torch.where(self.rows == self.columns, -form / 2, -form)
        form[:, -1] += fit.log_mass + fit.log_peaks()
        return form @ self.products

    def moments(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        size = len(self.centre) + 1
        raw = shares.new_empty(len(shares), size, size)
        raw[:, self.rows, self.columns] = raw[:, self.columns, self.rows] = (
            shares @ self.products.mT
        )
        means = raw[:, -1, :-1]
        covariances = raw[:, :-1, :-1] - means[:, :, None] * means[:, None]
        return self.centre + means @ self.factor.mT, self.factor @ covariances @ self.factor.mT
