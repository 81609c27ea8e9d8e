"""Labels that can be switched, as those of a mixture's components or of a star's planets.

One copy of the posterior is fitted: the one in which a key parameter is sorted. Draws are then
shuffled, so the density of a point is that of its sorted copy over k!, whatever the model does.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.model.model import Model
from torchmis.model.probe import agree
from torchmis.priors.codings import LogRatio

_PROBES = 4  # points at which a symmetry must hold
_APART = 0.7  # the share of a mode that must lie in one copy
_SEARCHED_DIMENSIONS, _MOST_LABELS = 40, 8  # where names do not show the labels


class Symmetry(NamedTuple):
    """The coordinates that carry each of k labels."""

    columns: Tensor  # [m, k]
    ratios: Tensor  # [n, k - 1], simplexes, as the logs of their parts relative to the last
    key: int = 0  # the row of `columns` that is sorted

    @property
    def size(self) -> int:
        """k."""
        return self.columns.shape[1]

    @property
    def log_copies(self) -> float:
        """log k!."""
        return math.lgamma(self.size + 1)

    def order(self, x: Tensor) -> Tensor:
        """`[B, k]`: the permutation that sorts each point."""
        return x[:, self.columns[self.key]].argsort(dim=1, stable=True)

    def permute(self, x: Tensor, order: Tensor) -> Tensor:
        """`x[B, d]` with its labels in this order. It is linear, and keeps volumes."""
        permuted = x.clone()
        permuted[:, self.columns] = x[:, self.columns].take_along_dim(order[:, None], 2)
        parts = torch.nn.functional.pad(x[:, self.ratios], (0, 1)).take_along_dim(order[:, None], 2)
        permuted[:, self.ratios] = parts[..., :-1] - parts[..., -1:]
        return permuted

    def permute_rows(self, roots: Tensor, order: Tensor) -> Tensor:
        """The same for the roots `[B, d, d]` of covariances."""
        columns = self.permute(roots.mT.flatten(0, 1), order.repeat_interleave(roots.shape[2], 0))
        return columns.view_as(roots).mT

    def orders(self) -> Tensor:
        """`[k!, k]`: every permutation, with the identity first."""
        return self.columns.new_tensor(list(itertools.permutations(range(self.size))))

    def fold(self, x: Tensor) -> Tensor:
        """The sorted copy of each point."""
        return self.permute(x, self.order(x))

    def shuffle(self, x: Tensor) -> Tensor:
        """A random copy of each point."""
        return self.permute(x, torch.rand_like(x[:, self.columns[0]]).argsort(1))

    def is_sorted(self, x: Tensor) -> Tensor:
        """`[B]`."""
        return (x[:, self.columns[self.key]].diff() >= 0).all(1)

    def keyed_for(self, typical: Tensor) -> "Symmetry":
        """Sorted by the parameter that best tells the labels of `typical[B, d]` apart."""
        keyed = [self._replace(key=key) for key in range(len(self.columns))]
        return keyed[int(torch.stack([_separation(option, typical) for option in keyed]).argmax())]


def evened(natural: Tensor, symmetry: Symmetry | None) -> Tensor:
    """`natural[d]`, but standard wherever it would treat two labels differently."""
    if symmetry is None:
        return natural
    return natural.index_put((symmetry.columns,), natural[symmetry.columns].all(1, keepdim=True))


def exact_symmetries(model: Model, x: Tensor, has_twins: bool) -> tuple[Symmetry, ...]:
    """Labels whose switching changes nothing at a mode's points `x[B, d]`, the most labels first.

    Unless two modes are twins, calls go only to those that would be worth sorting.
    """
    named = [one for one in _by_name(model) if has_twins or worth_sorting((one,), x)]
    named = [one for one in named if _holds(model, one, x[:_PROBES])]
    is_searched = has_twins and not named and model.dim <= _SEARCHED_DIMENSIONS
    if not is_searched or not (layouts := _layouts(model)):
        return tuple(named)
    # One call for each layout rules out nearly all.
    copies = [one.permute(x[:1], _generators(one)[:1]) for one in layouts]
    log_p = model.evaluate(torch.cat([x[:1], *copies])).log_density()
    likely = itertools.compress(layouts, agree(model, log_p[:1], log_p[1:]).tolist())
    return tuple(one for one in itertools.islice(likely, 1) if _holds(model, one, x[:_PROBES]))


def worth_sorting(symmetries: tuple[Symmetry, ...], typical: Tensor) -> Symmetry | None:
    """The first whose copies of a mode, `typical[B, d]`, lie apart. Others are fitted as one."""
    for symmetry in symmetries:
        best = symmetry.keyed_for(typical)
        inside = (best.order(typical) == best.order(typical.mean(0)[None])).all(1)
        if inside.double().mean() >= _APART:
            return best
    return None


def _generators(symmetry: Symmetry) -> Tensor:
    """`[2, k]`: a cycle and a swap, which generate all permutations."""
    cycle = torch.arange(symmetry.size, device=symmetry.columns.device).roll(1)
    return torch.stack([cycle, torch.cat([cycle[[2 % symmetry.size, 1]], cycle.roll(-1)[2:]])])


def _holds(model: Model, symmetry: Symmetry, x: Tensor) -> bool:
    copies = [symmetry.permute(x, order.expand(len(x), -1)) for order in _generators(symmetry)]
    original, *others = model.evaluate(torch.cat([x, *copies])).log_density().chunk(3)
    alive = original.isfinite()
    return bool(alive.any()) and all(agree(model, original, one)[alive].all() for one in others)


def _separation(symmetry: Symmetry, x: Tensor) -> Tensor:
    """The least gap between neighbouring keys, in its own deviations."""
    keys = x[:, symmetry.columns[symmetry.key]]
    gaps = keys[:, keys.mean(0).argsort()].diff()
    return (gaps.mean(0) / gaps.std(0)).min().nan_to_num(0)


def _by_name(model: Model) -> list[Symmetry]:
    """For each length, all parameters whose first dimension has it. The longest come first."""
    space = model.space
    columns, ratios = defaultdict(list), defaultdict(list)
    indices = torch.arange(space.dim, device=space.device)
    for parameter, own in zip(space.parameters, indices.split(space.sizes), strict=True):
        coding = parameter.example
        if not len(own):
            continue
        if isinstance(coding, LogRatio) and not coding.scalar and len(coding.shape) == 1:
            ratios[coding.shape[0]].append(own[None])
        elif coding.shape and coding.latent_shape[0] == coding.shape[0] > 1:
            columns[coding.shape[0]].append(own.view(coding.shape[0], -1).mT)
    return [
        Symmetry(torch.cat(columns[k]), torch.cat([indices.new_empty(0, k - 1), *ratios[k]]))
        for k in sorted(columns, reverse=True)
    ]


def _layouts(model: Model) -> list[Symmetry]:
    """Runs of coordinates, label by label or parameter by parameter. The longest come first."""
    indices, found = torch.arange(model.dim, device=model.space.device), []
    for length, k in itertools.product(range(model.dim, 1, -1), range(_MOST_LABELS, 1, -1)):
        for run in indices.unfold(0, length, 1) if length % k == 0 else ():
            tables = [run.view(k, -1).mT, run.view(-1, k)][: 1 + (length > k)]
            found += [Symmetry(table, indices.new_empty(0, k - 1)) for table in tables]
    return found
