"""Choosing a mixture's components: adding them where mass is ill served, and pruning."""

import math

import torch
from torch import Tensor

from torchmis.bayes.ellipses import Ellipses, cholesky, free_parameters, log_total
from torchmis.bayes.em import Cloud, maximise
from torchmis.ops.logspace import effective_size

_MAX_COMPONENTS = 48
_SPARE_POINTS = 15  # that a component needs beyond one for each parameter
_ITERATIONS, _GROWTH_ROUNDS = 4, 3
_LARGE_GAIN = 0.15  # in mean log-likelihood, after which more components may help further
# A point is an outlier if the target there exceeds the fit by this log-factor.
_OUTLIER, _MAX_OUTLIERS = 2.0, 6
# In more dimensions than this, one point says too little to build a component on.
_MAX_OUTLIER_DIM = 24
# A component is a mode of its own if the others fall short of it by this log-factor.
_DISTINCT = 3.0
_NEGLIGIBLE = math.log(1e-7)


def refit(start: Ellipses, cloud: Cloud, grow: bool) -> Ellipses:
    """Update a fit. If it may `grow`, new components stay when they pay for their parameters."""
    count, parameters = len(start.means), free_parameters(cloud.u.shape[1])
    whole, cloud = (
        cloud,
        cloud.thinned(max(2500, 4 * (parameters + 2 * _SPARE_POINTS) * (count + 2))),
    )
    ess = float(effective_size(cloud.log_weights))
    room = max(1, min(_MAX_COMPONENTS, int(ess / (parameters + _SPARE_POINTS))))

    fit = maximise(start, cloud, 2 if count > 1 else 1)
    for _ in range(_GROWTH_ROUNDS if grow else 0):
        before = len(fit.means)
        births = min(max(room - before, before // 4), before + max(3, 100 // parameters))
        if births < 1:
            break
        grown = maximise(_seed(_split(fit), cloud, births - 1), cloud, _ITERATIONS)
        grown = _prune(grown, cloud, room)
        gain = cloud.log_weights.exp() @ (grown.log_prob(cloud.u) - fit.log_prob(cloud.u))
        surplus = gain - (len(grown.means) - before) * parameters / ess
        fit = grown if surplus > 0 else fit
        if surplus < _LARGE_GAIN:
            break
    # One poor stage should not cost more than a few of the components that have points to live on.
    supported = int((fit.log_mass.exp() * ess > cloud.u.shape[1]).sum())
    fit = _prune(fit, cloud, max(room, min(supported, count * 3 // 4)))
    return _with_outliers(fit, whole.thinned(8000))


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


def _split(fit: Ellipses) -> Ellipses:
    """Halve the bulkiest component across its longest axis, where two modes would lie."""
    bulkiest = (fit.log_mass - fit.log_peaks() / fit.means.shape[1]).argmax()[None]
    covariance = fit.covariances()[bulkiest]
    values, vectors = torch.linalg.eigh(covariance)
    offset = 0.8 * values[:, -1:].sqrt() * vectors[:, :, -1]
    factor = cholesky(covariance - offset[:, :, None] * offset[:, None])
    half = Ellipses(fit.log_mass[bulkiest] - math.log(2), fit.means[bulkiest] + offset, factor)
    other = half._replace(means=half.means - 2 * offset)
    return Ellipses(*(a.index_copy(0, bulkiest, b) for a, b in zip(fit, other, strict=True))).plus(
        half
    )


def _seed(fit: Ellipses, cloud: Cloud, births: int) -> Ellipses:
    """Add smaller copies of components, at points where the target exceeds the fit."""
    terms = fit.log_terms(cloud.u)
    excess = cloud.log_target - log_total(terms)
    appeal = cloud.log_weights + (excess - cloud.log_weights.exp() @ excess).clamp(max=_OUTLIER)
    appeal = appeal - torch.empty_like(appeal).exponential_().log()
    seeds = appeal.topk(min(births, len(appeal))).indices
    parents = terms[:, seeds].argmax(0)
    factors = fit.factors[parents] * 0.2 ** (1 / cloud.u.shape[1])
    return fit.plus(Ellipses(fit.log_mass[parents] - math.log(2), cloud.u[seeds], factors))


def _with_outliers(fit: Ellipses, cloud: Cloud) -> Ellipses:
    """Give a component to any point that may be the only sign of another mode."""
    dim = cloud.u.shape[1]
    if dim > _MAX_OUTLIER_DIM:
        return fit
    distances = fit.distances(cloud.u)
    terms = torch.add((fit.log_mass + fit.log_peaks())[:, None], distances, alpha=-0.5)
    # One term of the fit is a cheap bound, which rules most points out.
    suspect = (cloud.log_target - terms.amax(0) > _OUTLIER) & (cloud.log_weights > _NEGLIGIBLE)
    suspects = suspect.nonzero()[:, 0]
    if not len(suspects):
        return fit

    log_fit = log_total(fit.heavy_tailed(distances[:, suspects]) + fit.log_mass[:, None])
    excess, grown = cloud.log_target[suspects] - log_fit, fit
    for _ in range(_MAX_OUTLIERS):
        if excess.max() < _OUTLIER + dim / 6:
            break
        worst = suspects[excess.argmax()][None]
        # The typical component is a better guess at a mode's shape than some wide leftover.
        typical = (fit.log_mass - distances[:, worst[0]].log1p()).argmax()[None]
        newcomer = Ellipses(cloud.log_weights[worst], cloud.u[worst], fit.factors[typical])
        grown = grown.plus(newcomer)
        covered = newcomer.distances(cloud.u[suspects])[0] < 2 * dim + 6
        excess = excess.masked_fill(covered, -math.inf)
    return grown


def _prune(fit: Ellipses, cloud: Cloud, room: int) -> Ellipses:
    """Drop the most redundant components down to `room`, but never a mode of its own."""
    fit = fit.select((fit.log_mass > _NEGLIGIBLE).nonzero()[:, 0])
    if len(fit.means) <= room:
        return fit
    some = cloud.thinned(1500)
    terms, weights = fit.log_terms(some.u), some.log_weights.exp()
    terms = (terms - terms.amax(0)).clamp_(min=-200).exp_()
    kept = torch.arange(len(terms), device=terms.device)
    while len(kept) > room:
        shares = terms[kept]
        shares = shares.div_(shares.sum(0))
        loss = -((1 - shares).clamp_(min=1e-15).log_() @ weights)  # of log-likelihood, without it
        redundant = loss < (_DISTINCT + cloud.u.shape[1] / 4) * (shares @ weights)
        if not redundant.any() and len(kept) <= 2 * _MAX_COMPONENTS:
            break
        kept = kept[kept != kept[(loss + 100 * ~redundant).argmin()]]
    if len(kept) == len(fit.means):
        return fit
    return maximise(fit.select(kept), cloud, 1)
