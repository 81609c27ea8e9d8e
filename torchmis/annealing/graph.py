"""What single flips show of a discrete target: whether its gradient helps, and which sites meet."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.estimators.base import LogTarget
from torchmis.ops.gradients import has_gradient, value_and_gradient
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.sites import Sites

_POINTS = 3  # at which every site is flipped
_MOST_COLOURS = 8  # beyond which a random share of the sites moves more of them in a call
_MOST_EDGES, _BATCH_NUMBERS = 2**22, 2**21
_EXACT, _HELPFUL = 0.01, 0.5  # errors of the gradient's forecast, as parts of the change itself


class Graph(NamedTuple):
    """A wrong guess at any of these costs only efficiency."""

    colours: Tensor  # [C, S], sets of sites that do not meet; or all sites as one
    bonus: Tensor  # [S], what a flip adds beyond the forecast, as a square of the site does
    is_exact: bool


@torch.no_grad()
def read_graph(target: LogTarget, sites: Sites, x: Tensor) -> Graph | None:
    """From flips of a few of `x[B, ...]`. `None` if there is no gradient, or it misleads."""
    heights = target(x[None])[0]
    if not has_gradient(target, x[None, :2]):
        return None
    ranked = x[heights.topk(max(1, int(heights.isfinite().sum()))).indices]
    points = ranked[[(len(ranked) - 1) * part // (_POINTS - 1) for part in range(_POINTS)]]
    *parts, edges = zip(*(_flips(target, sites, point) for point in points), strict=True)
    changes, forecasts = map(torch.stack, parts)
    allowed = changes.isfinite()
    misses = (changes - forecasts).where(allowed, 0)
    bonus = misses.sum(0) / allowed.sum(0).clamp(min=1)
    # A miss that is the same at all points is mended by the bonus.
    error = float(((misses - bonus) * allowed).square().sum() * _POINTS / (_POINTS - 1)) ** 0.5
    size = float(changes.where(allowed, 0).norm())
    if error > _HELPFUL * size:
        return None
    colours = np.zeros(count := changes.shape[1], np.int64)
    if all(part is not None for part in edges):
        colours = _coloured(torch.cat(edges).cpu().numpy(), count)
    masks = torch.from_numpy(colours == np.arange(colours.max() + 1)[:, None]).to(x.device)
    return Graph(masks, bonus.to(x.dtype), error <= _EXACT * size and bool(allowed.all()))


def _flips(target: LogTarget, sites: Sites, point: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Each flip's change and its forecast, and the pairs of sites that meet, unless too many do."""
    height, grad = (part[0, 0] for part in value_and_gradient(target, point[None, None]))
    forecasts = sites.gains(point, grad, 0)[0]
    every, changes, edges = torch.arange(len(forecasts), device=point.device), [], list[Tensor]()
    for flipped in every.split(max(1, _BATCH_NUMBERS // point.numel())):
        heights, grads = value_and_gradient(target, sites.neighbours(point, flipped)[None])
        changes.append(heights[0] - height)
        if sum(map(len, edges)) <= _MOST_EDGES:
            moved = flatten_from(~torch.isclose(grads[0], grad, 1e-4, 1e-5), 1)
            pairs = (
                moved.view(len(flipped), len(every), -1).any(2) & heights.mT.isfinite()
            ).nonzero()
            edges.append(torch.stack([flipped[pairs[:, 0]], pairs[:, 1]], 1))
    found = torch.cat(edges)
    return torch.cat(changes), forecasts, found if len(found) <= _MOST_EDGES else None


def _coloured(edges: np.ndarray, count: int) -> np.ndarray:
    """Greedy and breadth first, which finds two colours if two will do. All 0 if it takes many."""
    edges = np.concatenate([edges, edges[:, ::-1]])
    edges = edges[edges[:, 0].argsort()]
    neighbours = np.split(edges[:, 1], edges[:, 0].searchsorted(np.arange(1, count)))
    colours, seen, waiting = np.full(count, -1), np.zeros(count, bool), deque[int]()
    for root in range(count):
        waiting.extend([root] * (not seen[root]))
        seen[root] = True
        while waiting:
            near = neighbours[site := waiting.popleft()]
            colours[site] = np.bincount(colours[near] + 1, minlength=_MOST_COLOURS + 2)[1:].argmin()
            if colours[site] >= _MOST_COLOURS:
                return np.zeros_like(colours)
            waiting.extend(fresh := np.unique(near[~seen[near]]))
            seen[fresh] = True
    return colours
