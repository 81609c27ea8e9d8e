"""Does a tail hold mass far beyond the prior? The search's rays show where to measure it."""

import math

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.reach import too_high_for
from torchmis.adaptive.trial import draw
from torchmis.densities.gaussians import Gaussians, triangular
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model, Points
from torchmis.ops.shapes import join
from torchmis.search import rays
from torchmis.search.exploration import Exploration
from torchmis.settings import FEWEST_POINTS

_OUTWARD = 0.4  # a kernel's width along its ray, as a part of the way there


def check_far_tails(model: Model, exploration: Exploration, estimate: Estimate) -> Finding | None:
    """Importance sampling from a Gaussian at each radius at which the pool is far too thin."""
    pool, result, least = estimate.pool, estimate.result, estimate.material_share(model)
    # A marginal's rays have another prior than its pool.
    if exploration.rays is None or pool.proposal.mixture is None or not model.is_whole:
        return None
    origin, found = exploration.rays
    too_high = too_high_for(estimate.num_draws, result.log_z, least)

    def excess(points: Points) -> Tensor:
        """Below the pool's floor nothing was drawn, whatever the pool's density."""
        x = model.space.convert(points.x, pool.model.space)
        there = Points(x, pool.model.log_prior(x), points.log_likelihood)
        unasked = (there.log_prior <= pool.model.floor) & there.log_density().isfinite()
        return (pool.log_weights(there) - too_high).masked_fill(unasked, math.inf)

    is_hot = rays.rises(found)
    if is_hot.any():
        is_hot[is_hot.clone()] = excess(Points(*(part[is_hot] for part in found))) > 0
    if not is_hot.any():
        return None
    own = pool.proposal.mixture.heaviest(1).converted(pool.model.space, model.space)
    kernels = _kernels(own, origin.x, found.x, is_hot)
    around = Proposal(model.natural, -math.inf, (kernels,), kernels.log_mass.exp())
    wide = FittedPool(model, around)
    points = draw(wide, size := FEWEST_POINTS * kernels.size.bit_length())
    if not len(points.x):
        return None
    log_masses = wide.log_weights(points) - math.log(size) - result.log_z
    log_masses = log_masses.where(excess(points) > 0, -math.inf)
    if (lacking := float(log_masses.exp().sum())) < least / 2:
        return None
    x = pool.proposal.fold(model.space.convert(points.x, pool.model.space))
    text = (
        f"The likelihood rises far beyond the prior, and a tail there holds {lacking:.2g} times "
        "the estimated Z, so log_z is too low. Widen the prior."
    )
    return Finding(text, leads=Sample.of(x, points.log_likelihood, log_masses).truncated())


def _kernels(own: Gaussians, origin: Tensor, x: Tensor, is_hot: Tensor) -> Gaussians:
    """For each radius, the mode's own shape with the scatter of the hot points `x[g, n, d]`."""
    means, factors = [], []
    for at, chosen in zip(x.unbind(1), is_hot.unbind(1), strict=True):
        if chosen.any():
            mean = at[chosen].mean(0, keepdim=True)
            scatter = (at[chosen] - mean) / chosen.sum().sqrt()
            roots = torch.cat([own.factors[0].mT, scatter, _OUTWARD * (mean - origin)])
            means.append(mean)
            factors.append(triangular(roots.mT[None]))
    log_mass = torch.zeros_like(join(means)[:, 0]).log_softmax(0)
    return Gaussians(log_mass, join(means), join(factors), own.periods)
