"""Labels that can be switched, as those of a mixture's components or of a star's planets.

One copy of the posterior is fitted: the one in which a key parameter is sorted. Draws are then
shuffled, so the density of a point is that of its sorted copy over k!, whatever the model does.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.model.frozen import storable
from torchmis.bayes.model.model import Model
from torchmis.bayes.model.probe import agree
from torchmis.bayes.priors.codings import LogRatio

_PROBES = 4
_APART = 0.7  # the share of a mode that must lie in one copy


@storable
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


def evened(plain: Tensor, symmetry: Symmetry | None) -> Tensor:
    """`plain[d]`, but standard wherever it would treat two labels differently."""
    if symmetry is None:
        return plain
    return plain.index_put((symmetry.columns,), plain[symmetry.columns].all(1, keepdim=True))


def find_symmetry(model: Model, typical: Tensor) -> Symmetry | None:
    """Labels whose switching changes nothing, and whose copies of `typical[B, d]` lie apart.

    The points come from one mode. Where its copies overlap they are better fitted as one.
    """
    for symmetry in _candidates(model):
        best, x = symmetry.keyed_for(typical), typical[:_PROBES]
        alike = (best.order(typical) == best.order(typical.mean(0)[None])).all(1)
        if alike.double().mean() < _APART:
            continue
        # A swap and a cycle generate all permutations.
        cycle = torch.arange(best.size, device=x.device).roll(1)
        swap = torch.cat([cycle[[2 % best.size, 1]], cycle.roll(-1)[2:]])
        copies = [best.permute(x, order.expand(len(x), -1)) for order in (swap, cycle)]
        original, *others = model.evaluate(torch.cat([x, *copies])).log_density().chunk(3)
        alive = original.isfinite()
        if alive.any() and all(agree(model, original, other)[alive].all() for other in others):
            return best
    return None


def _separation(symmetry: Symmetry, x: Tensor) -> Tensor:
    """The least gap between neighbouring keys, in its own deviations."""
    keys = x[:, symmetry.columns[symmetry.key]]
    gaps = keys[:, keys.mean(0).argsort()].diff()
    return (gaps.mean(0) / gaps.std(0)).min().nan_to_num(0)


def _candidates(model: Model) -> list[Symmetry]:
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
