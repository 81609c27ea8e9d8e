"""Dividing the weighted sample among the posterior's separate modes."""

import itertools
import math

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.explore.basins import basins
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.population import POPULATION
from torchmis.bayes.explore.summits import Summits, reach
from torchmis.bayes.integrate.rounds import Estimate
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model
from torchmis.bayes.model.symmetry import Symmetry

_SMALLEST = 1e-4  # the share below which a mode is not listed
_MOST_COPIES, _MOST_MODES = 720, 5040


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
    return _all_copies(inner, proposal.symmetry, shares, summits)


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
    model: Model, symmetry: Symmetry, shares: Tensor, summits: Summits
) -> tuple[Tensor, Tensor]:
    """Each mode's permuted copies, unless they are too many to list."""
    count = math.factorial(symmetry.size)
    if count > _MOST_COPIES or count * len(shares) > _MOST_MODES:
        return shares, summits.x
    orders = torch.tensor(list(itertools.permutations(range(symmetry.size))), device=shares.device)
    copies = symmetry.permute(summits.x.repeat_interleave(count, 0), orders.repeat(len(shares), 1))
    copies = copies.view(len(shares), count, -1)
    # A mode that lies across the fold is its own copy.
    white = copies @ summits.laplace(model).whiteners().mT
    repeats = (torch.cdist(white, white).square() < 2 + model.dim / 2).tril(-1).any(2)
    each = (shares / (~repeats).sum(1))[:, None].expand_as(repeats)[~repeats]
    each, order = each.sort(descending=True, stable=True)
    return each, copies[~repeats][order]
