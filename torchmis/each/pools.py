"""A proposal for each of G targets: one Gaussian, a mixture of several, and the prior.

They are `Gaussians` with a leading dimension, whose first component is the single one.
"""

import math

import torch
from torch import Tensor

from torchmis.densities.em import maximise
from torchmis.densities.gaussians import Gaussians, heavy_tailed, log_total
from torchmis.densities.sample import log_chances
from torchmis.each.targets import Targets
from torchmis.model.model import Points
from torchmis.ops.counting import invert_cumulative, systematic_indices
from torchmis.ops.shapes import concatenated, map_fields, pick_particles
from torchmis.ops.sobol import scrambled_sobol

STRATA = 32  # of a round, one of which is the prior's

_PRIOR_SHARE = 1 / STRATA
_LEAST_SHARE = 0.1  # of the single Gaussian, and of the mixture
_FITTED_POINTS, _ITERATIONS = 512, 5  # few, since every round fits afresh
_BY_ROOTS = 0.2  # of the shares, which keeps a light mode in sight
_LEAST_ODDS = 1e-6  # of the single Gaussian, from which it can still recover


def fitted(x: Tensor, log_weights: Tensor, count: int, single: Tensor) -> Gaussians:
    """To weighted points `[G, n]`, by EM. The single Gaussian gets the share `single[G]`."""
    log_chance = log_chances(log_weights.log_softmax(1).nan_to_num(0), _FITTED_POINTS)
    lots = torch.rand_like(log_chance).log() - log_chance
    kept = lots.topk(min(_FITTED_POINTS, x.shape[1]), largest=False).indices
    x, log_weights = pick_particles(x, kept), (log_weights - log_chance).gather(1, kept)
    spread = (x.var(1, keepdim=True) / x.shape[1]).sqrt().diag_embed()
    whole = Gaussians(torch.zeros_like(x[:, :1, 0]), x.mean(1, keepdim=True), spread)
    whole = maximise(whole, x, log_weights, 1)
    # By the roots of the weights, so that light modes get a component too.
    seeds = (log_weights / 2 - torch.empty_like(log_weights).exponential_().log()).topk(count)
    factors = whole.factors.expand(-1, count, -1, -1) * count ** (-1 / whole.dim)
    parts = Gaussians(torch.zeros_like(seeds.values), pick_particles(x, seeds.indices), factors)
    for _ in range(_ITERATIONS):
        parts = maximise(parts, x, log_weights, 1)
    single = single.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)[:, None]
    shares = parts.log_mass.softmax(1).lerp((parts.log_mass / 2).softmax(1), _BY_ROOTS)
    shares = torch.cat([single, (1 - single) * shares], 1)
    return concatenated([whole, parts], 1)._replace(log_mass=shares.log())


def log_density(pools: Gaussians, points: Points) -> Tensor:
    """`[G, n]`, with the prior."""
    log_fitted = torch.logaddexp(*_log_parts(pools, points.x)) + math.log1p(-_PRIOR_SHARE)
    return log_fitted.logaddexp(points.log_prior + math.log(_PRIOR_SHARE))


def draw(pools: Gaussians, targets: Targets, size: int) -> Tensor:
    """`[G, size, d]`, stratified over the components. `size` is a multiple of `STRATA`."""
    count, drawn, device = len(pools.means), size - size // STRATA, pools.means.device
    cube = scrambled_sobol(count, drawn, targets.dim + 2, device)
    labels = invert_cumulative(pools.log_mass.exp().cumsum(1), cube[..., 0].contiguous())
    labels += pools.size * torch.arange(count, device=device)[:, None]
    every = map_fields(lambda part: part.flatten(0, 1), pools)
    x = every.draw(labels.flatten(), cube[..., 1:].flatten(0, 1)).view(count, drawn, -1)
    return torch.cat([x, targets.from_prior(count, size - drawn)], 1)


def single_share(pools: Gaussians, x: Tensor, log_weights: Tensor) -> Tensor:
    """`[G]`: the best share for the single Gaussian, on points that it was not fitted to."""
    x = pick_particles(x, systematic_indices(log_weights, _FITTED_POINTS // 4))
    single, mixture = _log_parts(pools, x)
    share = pools.log_mass[:, :1].exp()
    ratios = single - mixture - share.logit()
    for _ in range(2 * _ITERATIONS):
        share = (ratios + share.logit(_LEAST_ODDS)).sigmoid().mean(1, keepdim=True)
    return share[:, 0].nan_to_num(0.5)


def _log_parts(pools: Gaussians, x: Tensor) -> tuple[Tensor, Tensor]:
    """`[G, n]` each: the single Gaussian's and the mixture's parts of the density."""
    # Once the distances are known, float32 loses nothing that matters and halves the time.
    distances = pools.distances(x).clamp_(max=torch.finfo(torch.float32).max).float()
    terms = heavy_tailed(distances, pools.dim)
    terms += (pools.log_mass + pools.log_peaks()).float()[..., None]
    return terms[:, 0].double(), log_total(terms[:, 1:], 1).double()
