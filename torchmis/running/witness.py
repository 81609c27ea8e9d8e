"""Points and values by which a checkpoint recognises the user's function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of

Witness = tuple[Batch, Tensor]

BEST = 8  # the first rows, which are the highest of the first batch
_MOST, _MOST_NUMBERS, _FIRST_STRIDE = 384, 2**19, 8
_REPEATS, _SURE = 4, 5.0  # for a noisy function, and in deviations of a test's statistic


class Witnesses:
    """An even sample of all the points evaluated, so that a change anywhere is likely to show."""

    def __init__(self, earlier: Witness | None) -> None:
        self.kept, self._stride, self._seen = earlier, _FIRST_STRIDE, 0

    def add(self, x: Batch, values: Tensor) -> None:
        """Offer a batch."""
        rows = torch.arange(
            -self._seen % self._stride,
            max(self._stride, len(values)),
            self._stride,
            device=values.device,
        )
        rows, self._seen = rows[rows < len(values)], self._seen + len(values)
        if self.kept is None:
            rows = torch.cat([values.topk(min(BEST, len(values))).indices, rows])
        points = map_batch(lambda part: part.detach().cpu(), rows_of(x, rows))
        new = (points, values[rows].detach().double().cpu())
        if self.kept is not None:
            both = map_batch(lambda *parts: torch.cat(parts), self.kept[0], new[0])
            new = (both, torch.cat([self.kept[1], new[1]]))
        room = max(2 * BEST, min(_MOST, _MOST_NUMBERS // first_entry(x)[0].numel()))
        while len(new[1]) > room:
            rows = torch.arange(len(new[1]), device="cpu")
            rows, self._stride = rows[(rows < BEST) | (rows % 2 == 0)], 2 * self._stride
            new = (rows_of(new[0], rows), new[1][rows])
        self.kept = new


def recognises(
    function: Callable[[Batch], Tensor], witness: Witness, rounding: Callable[[], float]
) -> bool:
    """Whether `function` gives these values, or, if it is random, values like them."""
    points, stored = witness
    first = function(points)
    if torch.allclose(first, stored, 1e-6, 1e-4 + 100 * rounding()):
        return True
    fresh = torch.stack([first, function(points)])
    if torch.equal(*fresh):
        return False
    fresh = torch.cat([fresh, torch.stack([function(points) for _ in range(_REPEATS - 2)])])
    usable = fresh.isfinite().all(0) & stored.isfinite() & (fresh.std(0) > 0)
    gaps = ((stored - fresh.mean(0)) / fresh.std(0))[usable].abs()
    if not len(gaps) or gaps.sort().values[len(gaps) // 2] > 2 * _SURE:
        return not len(gaps)
    # Unless it was picked for being high, a stored value has any rank among fresh ones alike.
    ranks = (fresh < stored).sum(0)[BEST:][usable[BEST:]].double()
    outermost, chance = (ranks % _REPEATS == 0).double(), 2 / (_REPEATS + 1)
    shift = (ranks - _REPEATS / 2).sum().abs() / math.sqrt(_REPEATS * (_REPEATS + 2) / 12)
    spread = (outermost - chance).sum() / math.sqrt(chance * (1 - chance))
    return bool(max(shift, spread) <= _SURE * math.sqrt(len(ranks)))
