"""Priors that a constraint cuts: the mass that is left, and the evidence renormalised by it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.ops.floats import TINY
from torchmis.ops.shapes import first_entry, indices_of, rows_of
from torchmis.priors.space import Space
from torchmis.results.result import Result
from torchmis.running.blackbox import box_of
from torchmis.settings import SIGNIFICANT

ERROR_SHARE = 1 / 3  # of the tolerance, for the error of the mass
_PIECE, _MOST_DRAWS = 2**13, 2**23  # of the prior, which cost no calls
_UNLUCKY = 3  # draws inside that chance may have withheld so far, by the rule of three
_FEWEST_INSIDE = 100  # which give the mass to a tenth


@dataclasses.dataclass(frozen=True)
class Cut:
    """The part of a prior that is allowed."""

    allowed: Callable[[Any], Tensor] | None  # from the values to `[B]`; all of them if `None`
    cause: str
    shown: Callable[[Any], Any] = lambda values: values  # to what this and the likelihood take

    def within(self, likelihood: Callable[[Any], Tensor]) -> Callable[[Any], Tensor]:
        """The likelihood, which is zero outside the cut and is not asked there."""
        return likelihood if self.allowed is None else _Within(likelihood, self.allowed, self.shown)

    def log_mass(self, space: Space, tolerance: float) -> tuple[float, float]:
        """The log of the share of the prior's draws that is allowed, and its error."""
        assert self.allowed is not None
        inside = total = 0
        while total < _MOST_DRAWS and _error(inside, total) > ERROR_SHARE * tolerance:
            inside += int(self.allowed(self.shown(space.decode(space.sample(_PIECE))[0])).sum())
            total += _PIECE
            if (inside + _UNLUCKY) * _MOST_DRAWS < _FEWEST_INSIDE * total:
                raise ValueError(
                    f"{self.cause} leaves {inside} of {total} draws from the prior, too few to "
                    "renormalise it. Choose a prior that mostly meets it"
                )
        return math.log(inside / total), _error(inside, total)

    def renormalised(self, result: Result, log_mass: float, error: float) -> Result:
        """The result under a prior that integrates to one."""
        gain, mass = -log_mass, math.exp(min(log_mass, -math.log(TINY)))
        note = (
            f"The prior is renormalised, because {self.cause} leaves it a mass of {mass:.3g}. "
            f"That adds {gain:.3f} to log Z."
        )
        return dataclasses.replace(
            result,
            log_z=result.log_z + gain,
            std_error=math.hypot(result.std_error, error),
            replicate_log_z=result.replicate_log_z + gain,
            log_weights=result.log_weights + gain,
            warnings=result.warnings + [note] * (abs(gain) > SIGNIFICANT * error),
        )


class _Within:
    def __init__(
        self,
        function: Callable[[Any], Tensor],
        allowed: Callable[[Any], Tensor],
        shown: Callable[[Any], Any],
    ) -> None:
        self.function, self.allowed, self.shown = function, allowed, shown
        self.black_box = box_of(function)

    def __call__(self, values: Any) -> Tensor:
        values = self.shown(values)
        first = first_entry(values)
        rows = indices_of(self.allowed(values).to(first.device))
        found = torch.full((len(first),), -math.inf, dtype=torch.float64, device=first.device)
        if not len(rows):
            return found
        return found.index_put((rows,), self.function(rows_of(values, rows)).double())


def _error(inside: int, total: int) -> float:
    return math.sqrt(1 / inside - 1 / total) if inside else math.inf
