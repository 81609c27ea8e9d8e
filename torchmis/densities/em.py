"""Expectation-maximisation of a Gaussian mixture on weighted points.

Dempster, Laird and Rubin (1977), with importance weights as in Cappé et al. (2008). Leading
dimensions count separate targets.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians, cholesky, is_scant, log_total, triangular
from torchmis.densities.sample import Sample
from torchmis.ops.floats import LEAST_LOG, ROUNDING, TINY_ROOT

# Too narrow is far worse than too wide, so a covariance from n points is scaled by 1 + this / n.
_CAUTION = 4.0
_FAINTEST = 1e-12  # of a component's best point, below which others stay out of its fit


def maximise(fit: Gaussians, x: Tensor, log_weights: Tensor, iterations: int) -> Gaussians:
    """Improve `fit` on `x[B, d]`. Its covariances also serve as a prior, worth a few points."""
    anchor, strength = fit.factors, fit.dim / 2 + 1
    for _ in range(iterations):
        terms = fit.log_terms(x)
        shares = terms.sub_((log_total(terms, -2) - log_weights).unsqueeze(-2))  # [K, B]
        peak = shares.amax(-1, keepdim=True)
        shares = shares.sub_(peak).clamp_(min=LEAST_LOG).exp_()
        total = shares.sum(-1, keepdim=True)
        # A component that rests on one or two points learns from its best few alike.
        lonely = total[..., 0] < strength
        best = shares[lonely].topk(min(x.shape[-2], fit.dim + 2)).values
        shares[lonely] = shares[lonely].clamp_(max=best[:, -1:].clamp(min=_FAINTEST))
        shares = shares.div_(shares.sum(-1, keepdim=True))
        support = shares.norm(dim=-1).pow(-2)[..., None, None]
        found = matched(fit, x, shares)
        roots = torch.cat([support.sqrt() * found.factors, strength**0.5 * anchor], -1)
        factors = triangular(roots * ((1 + _CAUTION / support) / (support + strength)).sqrt())
        fit = Gaussians((total.log() + peak)[..., 0], found.means, factors, fit.periods)
    return fit


def moments(sample: Sample, periods: Tensor | None = None) -> Gaussians:
    """One Gaussian, drawn towards a diagonal if the points are few."""
    weights, dim = sample.log_weights.exp(), sample.x.shape[1]
    mean = weights @ sample.x
    roots = (sample.x - mean).mT * weights.sqrt()
    shrinkage = 0.5 * is_scant(sample.ess, dim)
    diagonal = roots.norm(dim=1).clamp(min=TINY_ROOT).diag()
    roots = torch.cat([roots * (1 - shrinkage) ** 0.5, diagonal * max(shrinkage**0.5, ROUNDING)], 1)
    return Gaussians(mean.new_zeros(1), mean[None], triangular(roots[None]), periods)


def matched(fit: Gaussians, x: Tensor, shares: Tensor) -> Gaussians:
    """Each component with the mean and covariance of `x[B, d]` under its row of `shares[K, B]`."""
    whiteners = fit.whiteners()
    centre, frames = fit.common_centre(whiteners), fit.factors
    first, second = torch.zeros_like(fit.means), torch.zeros_like(fit.factors)
    if centre is None:  # in a component's own frame, widths of any ratio keep their digits
        centre, step = fit.means, fit.chunk_size()
        for part, own in zip(x.split(step, -2), shares.split(step, -1), strict=True):
            offsets = whiteners @ fit.offsets(part)
            weighted = offsets * own.unsqueeze(-2)
            first += weighted.sum(-1)
            second += weighted @ offsets.mT
    else:
        step, frames = fit.chunk_size(fit.dim**2), torch.ones_like(first).diag_embed()
        for part, own in zip((x - centre).split(step, -2), shares.split(step, -1), strict=True):
            first += own @ part
            second += (own @ _outer(part).flatten(-2)).view_as(second)
    rounding = (ROUNDING * second.diagonal(dim1=-2, dim2=-1)).diag_embed()  # keeps it positive
    factors = frames @ cholesky(second - _outer(first) + rounding)
    return fit._replace(means=centre + (frames @ first[..., None])[..., 0], factors=factors)


def _outer(x: Tensor) -> Tensor:
    return x[..., None] * x.unsqueeze(-2)
