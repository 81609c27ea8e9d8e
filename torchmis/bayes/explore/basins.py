"""Which summits are one mode: those with no deep valley on the straight line between them."""

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import shortest
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.model.model import Model

_DEEP = 2.0  # in log-density, below the lower of two tops
_NEIGHBOURS, _MOST_SUMMITS = 3, 256
_STOPS = (0.22, 0.47, 0.76)  # uneven, so that they do not fall on a lattice of other modes


def basins(model: Model, summits: Summits, shares: Tensor) -> Tensor:
    """`[K]`: for each summit, the highest of its mode. Those with no share are left on their own."""
    leaders, heights = list(range(len(shares))), summits.heights.tolist()
    affordable = model.ledger.calls_left() // (_NEIGHBOURS * len(_STOPS))
    chosen = shares.topk(min(_MOST_SUMMITS, int((shares > 0).sum()), affordable)).indices

    def leader(index: int) -> int:
        while leaders[index] != index:
            index = leaders[index]
        return index

    if len(chosen) > 1:
        edges, passes = _passes(model, summits.select(chosen))
        # Flood from the top down, so that a low bump cannot bridge two high modes.
        order = passes.argsort(descending=True, stable=True)
        for ends, height in zip(chosen[edges[order]].tolist(), passes[order].tolist(), strict=True):
            low, high = sorted(map(leader, ends), key=heights.__getitem__)
            if height > heights[low] - _DEEP:
                leaders[low] = high
    return torch.tensor([leader(index) for index in range(len(leaders))], device=shares.device)


def _passes(model: Model, summits: Summits) -> tuple[Tensor, Tensor]:
    """Pairs `[E, 2]` of neighbours, and the lowest log-density on the way between each."""
    distances = summits.laplace(model).distances(summits.x)
    distances = distances.minimum(distances.mT).fill_diagonal_(torch.inf)
    near = distances.topk(min(_NEIGHBOURS, len(distances) - 1), largest=False).indices
    own = torch.arange(len(near), device=near.device)[:, None].expand_as(near)
    edges = torch.stack([own.minimum(near), own.maximum(near)], 2).flatten(0, 1).unique(dim=0)
    first, second = summits.x[edges].unbind(1)
    steps = first.new_tensor(_STOPS)[:, None, None] * shortest(second - first, model.periods)
    between = model.evaluate(model.wrap((first + steps).flatten(0, 1))).log_density()
    return edges, between.view(len(_STOPS), -1).amin(0).minimum(summits.heights[edges].amin(1))
