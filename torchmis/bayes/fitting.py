"""Fitting a mixture to weighted points by EM, adding components where mass is ill served."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.ellipses import Ellipses, cholesky, free_parameters
from torchmis.ops.counting import systematic_indices
from torchmis.ops.logspace import effective_size

_MAX_COMPONENTS = 48
_POINTS_PER_PARAMETER = 1.2
_ITERATIONS = 4
# A point far from every component is an outlier if the target exceeds the fit by this log-factor.
_OUTLIER, _MAX_OUTLIERS = 2.5, 4
_NEGLIGIBLE = math.log(1e-7)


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


def refit(start: Ellipses, cloud: Cloud, grow: bool) -> Ellipses:
    """Update a fit. If it may `grow`, new components stay when they pay for their parameters."""
    count, parameters = len(start.means), free_parameters(cloud.u.shape[1])
    whole, cloud = cloud, cloud.thinned(max(2500, 4 * parameters * (count + 2)))
    ess = float(effective_size(cloud.log_weights))
    room = max(1, min(_MAX_COMPONENTS, int(ess / (_POINTS_PER_PARAMETER * parameters))))

    fit = _expectation_maximisation(start, cloud, 2 if count > 1 else 1)
    births = min(max(room - count, count // 4), count + 3)
    if grow and births > 0:
        grown = _expectation_maximisation(_seed(fit, cloud, births), cloud, _ITERATIONS)
        grown = _prune(grown, cloud, room)
        gain = cloud.log_weights.exp() @ (grown.log_prob(cloud.u) - fit.log_prob(cloud.u))
        if gain * ess > (len(grown.means) - count) * parameters:
            fit = grown
    # One poor stage should not cost more than a few of the components that have points to live on.
    supported = int((fit.log_mass.exp() * ess > cloud.u.shape[1]).sum())
    fit = _prune(fit, cloud, max(room, min(supported, count * 3 // 4)))
    return _with_outliers(fit, whole.thinned(4 * len(cloud.u)))


def moments(u: Tensor) -> Ellipses:
    """One Gaussian for equally weighted points, drawn towards a diagonal if they are few."""
    size, dim = u.shape
    covariance = u.mT.cov().reshape(dim, dim)
    diagonal = covariance.diagonal().diag()
    return Ellipses.single(u.mean(0), covariance.lerp(diagonal, 0 if size > 4 * dim else 0.5))


def fit_draws(u: Tensor) -> Ellipses:
    """A mixture for equally weighted points whose density is not known."""
    fit, log_weights = moments(u), torch.full_like(u[:, 0], -math.log(len(u)))
    for _ in range(4 if len(u) > 3 * free_parameters(u.shape[1]) else 0):
        # With a flat target, seeds go where the fit is low, and no point counts as an outlier.
        fit = refit(fit, Cloud(u, log_weights, torch.full_like(log_weights, -1e6)), grow=True)
    return fit


def _far(dim: int) -> float:
    """A squared Mahalanobis distance that a component's own draws seldom reach."""
    return dim + 3 * math.sqrt(2 * dim) + 2


def _expectation_maximisation(fit: Ellipses, cloud: Cloud, iterations: int) -> Ellipses:
    size, dim = cloud.u.shape
    anchor, strength, columns = fit.covariances(), dim / 2 + 1, cloud.u.mT.contiguous()
    for _ in range(iterations):
        terms = fit.log_terms(cloud.u)
        shares = terms - (terms.logsumexp(0) - cloud.log_weights)  # [K, B]
        peak = shares.amax(1, keepdim=True)
        shares = shares.sub_(peak).clamp_(min=-200).exp_()
        log_mass = shares.sum(1).log() + peak[:, 0]
        # A component that rests on one or two points learns from its best few alike.
        ceiling = shares.topk(min(size, dim + 2), sorted=False).values.amin(1, keepdim=True)
        shares = shares.clamp_(max=ceiling.clamp(min=1e-12))
        shares = shares.div_(shares.sum(1, keepdim=True))
        support = shares.norm(dim=1).pow(-2)[:, None, None]
        means = shares @ cloud.u
        offsets = (columns - means[:, :, None]).mul_(shares.sqrt_()[:, None])
        covariances = (support * (offsets @ offsets.mT) + strength * anchor) / (support + strength)
        fit = Ellipses(log_mass, means, cholesky(covariances))
    return fit


def _seed(fit: Ellipses, cloud: Cloud, births: int) -> Ellipses:
    """Add smaller copies of components, at points where the target exceeds the fit."""
    terms = fit.log_terms(cloud.u)
    excess = cloud.log_target - terms.logsumexp(0)
    appeal = cloud.log_weights + (excess - cloud.log_weights.exp() @ excess).clamp(max=_OUTLIER)
    appeal = appeal - torch.empty_like(appeal).exponential_().log()
    seeds = appeal.topk(min(births, len(appeal))).indices
    parents = terms[:, seeds].argmax(0)
    factors = fit.factors[parents] * 0.2 ** (1 / cloud.u.shape[1])
    return fit.plus(Ellipses(fit.log_mass[parents] - math.log(2), cloud.u[seeds], factors))


def _with_outliers(fit: Ellipses, cloud: Cloud) -> Ellipses:
    """Give a component to any point that may be the only sign of another mode."""
    distances, far = fit.distances(cloud.u), _far(cloud.u.shape[1])
    nearest, parents = distances.min(0)
    candidates = ((nearest > far) & (cloud.log_weights > _NEGLIGIBLE)).nonzero()[:, 0]
    if not len(candidates):
        return fit

    def excess_at(points: Tensor) -> Tensor:
        log_fit = (fit.heavy_tailed(distances[:, points]) + fit.log_mass[:, None]).logsumexp(0)
        return cloud.log_target[points] - log_fit

    # In many dimensions even ordinary points miss the fit by a wide margin.
    ordinary = excess_at(systematic_indices(cloud.log_weights, 200))
    threshold = max(_OUTLIER, float(ordinary.median() + 4.5 * _spread(ordinary)))
    excess = excess_at(candidates)
    for _ in range(_MAX_OUTLIERS):
        if excess.max() < threshold:
            break
        worst = candidates[excess.argmax()][None]
        newcomer = Ellipses(cloud.log_weights[worst], cloud.u[worst], fit.factors[parents[worst]])
        fit = fit.plus(newcomer)
        excess = excess.masked_fill(newcomer.distances(cloud.u[candidates])[0] < far, -math.inf)
    return fit


def _spread(values: Tensor) -> Tensor:
    return 1.5 * (values - values.median()).abs().median()


def _prune(fit: Ellipses, cloud: Cloud, room: int) -> Ellipses:
    """Drop the most redundant components down to `room`, but never a mode of its own."""
    fit = fit.select((fit.log_mass > _NEGLIGIBLE).nonzero()[:, 0])
    if len(fit.means) <= room:
        return fit
    terms = fit.log_terms(cloud.u)
    terms = (terms - terms.amax(0)).clamp_(min=-200).exp_()
    near = (fit.distances(fit.means) < _far(fit.means.shape[1])).fill_diagonal_(False)
    kept, weights = torch.ones_like(fit.log_mass, dtype=torch.bool), cloud.log_weights.exp()
    for excess in range(len(kept) - room, 0, -1):
        shares = terms / (kept.double() @ terms)
        # The loss of likelihood, to second order, on handing a component's mass to the others.
        cost = shares.square_() @ weights
        covered = (near & kept[:, None]).any(0) & kept
        if not covered.any() and room + excess <= 2 * _MAX_COMPONENTS:
            break
        kept[cost.masked_fill(~(covered if covered.any() else kept), math.inf).argmin()] = False
    return _expectation_maximisation(fit.select(kept), cloud, 1) if not kept.all() else fit
