"""Which local modes are one mode: those with no deep valley on a path between them."""

import torch
from torch import Tensor

from torchmis.densities.gaussians import shortest
from torchmis.model.model import Model, Points
from torchmis.ops.shapes import by_pieces
from torchmis.search.derivatives import log_p_at
from torchmis.search.local_modes import LocalModes
from torchmis.settings import ENOUGH_HITS

_DEEP = 2.0  # in log-density, below the lower of two tops
_NEIGHBOURS, _MOST_ROUNDS = 3, 4  # that each local mode tries to join, and how often
_MOST_MODES = 256  # the heaviest, since every path costs calls
_STOPS = (0.08, 0.24, 0.47, 0.76)  # uneven, so that they do not fall on a lattice of other modes


def basins(model: Model, modes: LocalModes, shares: Tensor) -> Tensor:
    """`[K]`: the highest local mode in the basin of each. Those with no share stay alone."""
    leaders = torch.arange(len(shares), device=shares.device)
    affordable = model.account.calls_left() // (2 * _NEIGHBOURS * len(_STOPS) * _MOST_ROUNDS)
    chosen = shares.topk(min(_MOST_MODES, int((shares > 0).sum()), affordable)).indices
    if len(chosen) < 2:
        return leaders
    modes, own = modes.select(chosen), leaders[: len(chosen)]
    untried, groups = _gaps(model, modes.x, modes.x), own
    for _ in range(_MOST_ROUNDS):
        untried = untried.masked_fill(groups[:, None] == groups, torch.inf)
        distances, near = untried.topk(min(_NEIGHBOURS, len(own) - 1), largest=False)
        edges = torch.stack([own[:, None].expand_as(near), near], 2)[distances.isfinite()]
        if not len(edges):
            break
        edges = edges.sort(1).values.unique(dim=0)
        untried[edges, edges.flip(1)] = torch.inf
        before, groups = groups, _flood(groups, modes, edges, _passes(model, modes, edges))
        if torch.equal(before, groups):
            break
    return leaders.index_copy(0, chosen, chosen[groups])


def uphill(model: Model, points: Points, rows: Tensor) -> Tensor:
    """For each of these rows, the nearest higher point if it is on the same hill, or else -1.

    This is the hill-valley test (Ursem 1999). It spares an optimisation that would find no news.
    """
    x, log_p, found = points.x, points.log_density(), torch.full_like(rows, -1)
    distances, nearest = (
        _gaps(model, x, x[rows]).mT.where(log_p > log_p[rows, None], torch.inf).min(1)
    )
    if not (tested := distances.isfinite()).any():
        return found
    rows, nearest = rows[tested], nearest[tested]
    chord = shortest(x[nearest] - x[rows], model.periods)
    between = _along(model, x[rows], chord, 0 * chord)
    path = torch.cat([log_p[rows, None], between, log_p[nearest, None]], 1)
    # A steep rise can hide a valley, but not the sag that the valley leaves.
    triples = torch.combinations(torch.arange(path.shape[1], device=x.device), 3).mT
    (first, middle, last), ends = x.new_tensor([0, *_STOPS, 1])[triples], path.mT[triples].mT
    sags = ends[0].lerp(ends[2], (middle - first) / (last - first)) - ends[1]
    return found.masked_scatter(tested, nearest.where(sags.amax(1) < _DEEP, -1))


def with_shared_hits(
    model: Model, modes: LocalModes, shares: Tensor, enough: int = ENOUGH_HITS
) -> LocalModes:
    """A flat ridge has many local modes, and a hit on any of them found it."""
    basin = basins(model, modes, shares)
    totals = torch.zeros_like(modes.hits).index_add(0, basin, modes.hits)
    return modes._replace(hits=modes.hits.maximum(totals[basin].clamp(max=enough)))


def _gaps(model: Model, x: Tensor, others: Tensor) -> Tensor:
    """`[len(x), len(others)]`, in deviations of the prior."""

    def measured(part: Tensor) -> Tensor:
        return (shortest(x[:, None] - part, model.periods) / model.traits.spread).norm(dim=2)

    return by_pieces(measured, model.capacity(x.numel()), others)


def _flood(groups: Tensor, modes: LocalModes, edges: Tensor, passes: Tensor) -> Tensor:
    """Join from the highest pass down, so that a low bump cannot bridge two high modes."""
    leaders, log_p = groups.tolist(), modes.log_p.tolist()

    def leader(index: int) -> int:
        while leaders[index] != index:
            index = leaders[index]
        return index

    passes, order = passes.sort(descending=True, stable=True)
    for ends, log_top in zip(edges[order].tolist(), passes.tolist(), strict=True):
        low, high = sorted(map(leader, ends), key=log_p.__getitem__)
        if log_top > log_p[low] - _DEEP:
            leaders[low] = high
    return groups.new_tensor([leader(index) for index in range(len(leaders))])


def _passes(model: Model, modes: LocalModes, edges: Tensor) -> Tensor:
    """The lowest log-density between the ends of `edges[E, 2]`, on the better of two paths.

    One is straight. The other is a parabola that leaves each local mode along its ridge.
    """
    first, second = modes.x[edges].unbind(1)
    chord = shortest(second - first, model.periods)
    bends = [
        _corner(modes.factors[part], way) - way / 2
        for part, way in zip(
            *(x.split(model.capacity(model.dim**2)) for x in (edges, chord)), strict=True
        )
    ]
    paths = (torch.zeros_like(chord), torch.cat(bends))
    log_p = _along(model, first.repeat(2, 1), chord.repeat(2, 1), torch.cat(paths))
    return log_p.amin(1).view(2, -1).amax(0).minimum(modes.log_p[edges].amin(1))


def _along(model: Model, first: Tensor, chord: Tensor, bend: Tensor) -> Tensor:
    """`[E, stops]`: the log-density along parabolas, all in one batch."""
    stops = first.new_tensor(_STOPS)[:, None]
    x = first[:, None] + stops * chord[:, None] + 2 * stops * (1 - stops) * bend[:, None]
    return log_p_at(model, x)


def _corner(factors: Tensor, chord: Tensor) -> Tensor:
    """Where two Gaussians `factors[E, 2, d, d]` overlap most, as an offset from the first."""
    first, second = (factors @ factors.mT).unbind(1)
    return (first @ torch.linalg.solve_ex(first + second, chord[..., None]).result)[..., 0]
