"""Dividing the weighted sample among the posterior's separate modes."""

import itertools
import math

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.explore.basins import basins
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.summits import Summits, reach
from torchmis.bayes.integrate.rounds import Estimate
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model
from torchmis.bayes.model.symmetry import Symmetry
from torchmis.ops.shapes import map_fields

_SMALLEST = 1e-4  # the share below which a mode is not listed
_MOST_MODES = 5040


def find_modes(model: Model, exploration: Exploration, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Shares `[M]`, heaviest first, and locations `[M, d]` in the pool's coordinates."""
    inner, sample, proposal = estimate.pool.model, estimate.sample, estimate.pool.proposal
    summits = exploration.summits.converted(model, inner)
    try:
        if exploration.summits_mislead and proposal.mixture is not None:
            summits = _on_means(inner, proposal.mixture)
        if not len(summits.x) or not len(sample.x):
            return sample.log_weights[:0], sample.x[:0]
        index, distances = summits.nearest(inner, sample.x)
        weights = sample.log_weights.exp()
        # Among more modes than can be listed, a point far from every summit is in another.
        if exploration.summits.abound and not exploration.summits_mislead:
            weights = weights * (distances < reach(model.dim))
        shares = torch.zeros_like(summits.heights).index_add(0, index, weights)
        own = shares * (shares > _SMALLEST / 10)
        leaders = basins(inner, summits, own)
        totals = torch.zeros_like(shares).index_add(0, leaders, shares)
        listed = (totals > _SMALLEST).nonzero()[:, 0]
        shares, x = totals[listed], summits.x[listed]
        symmetry = proposal.symmetry
        if symmetry is not None and 0 < math.factorial(symmetry.size) * len(x) <= _MOST_MODES:
            joined = _joined_to_copies(inner, symmetry, summits, leaders, own)[listed]
            shares, x = _all_copies(symmetry, shares, x, joined)
        x = inner.completed(x) if len(x) else x
    except LimitReachedError:
        return sample.log_weights[:0], sample.x[:0]
    shares, order = shares.sort(descending=True, stable=True)
    return shares, x[order]


def _on_means(model: Model, mixture: Gaussians) -> Summits:
    """Where climbs say nothing, the fitted components stand in for summits."""
    points = model.evaluate(model.wrap(mixture.means))
    flags = torch.ones_like(points.log_prior, dtype=torch.bool)
    summits = Summits(*points, mixture.factors, flags.long(), flags, flags)
    return summits.select(summits.heights.isfinite())


def _joined_to_copies(
    model: Model, symmetry: Symmetry, summits: Summits, leaders: Tensor, shares: Tensor
) -> Tensor:
    """`[K, k - 1]`: whether each mode is its own copy under the swap of two neighbouring labels."""
    joined = []
    for label in range(symmetry.size - 1):
        swap = torch.arange(symmetry.size, device=shares.device)
        swap[label], swap[label + 1] = label + 1, label
        copies = summits.permuted(symmetry, swap.expand(len(shares), -1))
        both = map_fields(lambda *parts: torch.cat(parts), summits, copies)
        own, others = basins(model, both, shares.repeat(2)).chunk(2)
        joined.append(torch.zeros_like(own).index_add(0, leaders, (own == others).long()) > 0)
    return torch.stack(joined, 1)


def _all_copies(
    symmetry: Symmetry, shares: Tensor, x: Tensor, joined: Tensor
) -> tuple[Tensor, Tensor]:
    """Each mode's separate copies, which divide its share."""
    orders = torch.tensor(list(itertools.permutations(range(symmetry.size))), device=x.device)
    copies = symmetry.permute(x.repeat_interleave(len(orders), 0), orders.repeat(len(x), 1))
    separate = ~(joined[:, None] & (orders.argsort(1).diff() < 0)).any(2)
    each = (shares / separate.sum(1))[:, None].expand_as(separate)
    return each[separate], copies[separate.flatten()]
