"""Dividing the weighted sample among the posterior's separate modes."""

import itertools
import math

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.basins import basins
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.population import POPULATION
from torchmis.bayes.explore.summits import Summits, reach
from torchmis.bayes.integrate.rounds import Estimate
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model
from torchmis.bayes.model.symmetry import Symmetry

_SMALLEST = 1e-4  # the share below which a mode is not listed
_MOST_MODES = 5040
_ACROSS = 0.05  # the part of a mode that must overlap its copy for the two to be one


def find_modes(model: Model, exploration: Exploration, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Shares `[M]`, heaviest first, and locations `[M, d]` in the pool's coordinates."""
    inner, sample, proposal = estimate.pool.model, estimate.sample, estimate.pool.proposal
    summits = exploration.summits.converted(model, inner)
    try:
        if summits.mislead and proposal.mixture is not None:
            summits = _on_means(inner, proposal.mixture)
        if not len(summits.x) or not len(sample.x):
            return sample.log_weights[:0], sample.x[:0]
        index, distances = summits.nearest(inner, sample.x)
        weights = sample.log_weights.exp()
        if POPULATION.name in exploration.done and _leaves_modes_out(
            inner, summits, distances, weights
        ):
            weights = weights * (distances < reach(model.dim))
        shares = torch.zeros_like(summits.heights).index_add(0, index, weights)
        leaders = basins(inner, summits, shares * (shares > _SMALLEST / 10))
    except LimitReachedError:
        return sample.log_weights[:0], sample.x[:0]
    shares, order = (
        torch.zeros_like(shares).index_add(0, leaders, shares).sort(descending=True, stable=True)
    )
    shares, summits = shares[shares > _SMALLEST], summits.select(order[shares > _SMALLEST])
    if proposal.symmetry is None or not len(shares):
        return shares, summits.x
    return _all_copies(inner, proposal.symmetry, shares, summits, sample)


def _on_means(model: Model, mixture: Gaussians) -> Summits:
    """Where climbs say nothing, the fitted components stand in for summits."""
    points = model.evaluate(model.wrap(mixture.means))
    flags = torch.ones_like(points.log_prior, dtype=torch.bool)
    summits = Summits(*points, mixture.factors, flags.long(), flags, flags)
    return summits.select(summits.heights.isfinite())


def _leaves_modes_out(model: Model, summits: Summits, distances: Tensor, weights: Tensor) -> bool:
    """Whether most of the mass is out of every summit's reach, and most were found just once."""
    far = weights[distances > reach(model.dim)].sum()
    return bool(
        far > 0.2
        and (summits.hits == 1).double().mean() > 0.5
        and summits.share_hit_less_than(2) > 0.1
    )


def _all_copies(
    model: Model, symmetry: Symmetry, shares: Tensor, summits: Summits, sample: Sample
) -> tuple[Tensor, Tensor]:
    """Each mode's permuted copies, unless they are too many to list."""
    size, count, device = symmetry.size, math.factorial(symmetry.size), shares.device
    if count * len(shares) > _MOST_MODES:
        return shares, summits.x
    orders = torch.tensor(list(itertools.permutations(range(size))), device=device)
    copies = symmetry.permute(summits.x.repeat_interleave(count, 0), orders.repeat(len(shares), 1))
    owner, weights = summits.nearest(model, sample.x)[0], sample.log_weights.exp()
    repeats = torch.zeros(len(shares), count, dtype=torch.bool, device=device)
    for label in range(size - 1):
        # A mode that reaches across the swap of two neighbours is its own copy under that swap.
        swap = orders[0].index_copy(0, orders[0, label : label + 2], orders[0, label : label + 2].flip(0))
        index, distances = summits.nearest(model, symmetry.permute(sample.x, swap.expand(len(owner), -1)))
        stays = weights * ((index == owner) & (distances < reach(model.dim) / 2))
        across = torch.zeros_like(shares).index_add(0, owner, stays) > _ACROSS * shares
        places = orders.argsort(1)
        repeats |= across[:, None] & (places[:, label] > places[:, label + 1])
    each = (shares / (~repeats).sum(1))[:, None].expand_as(repeats)[~repeats]
    each, order = each.sort(descending=True, stable=True)
    return each, copies[~repeats.flatten()][order]
