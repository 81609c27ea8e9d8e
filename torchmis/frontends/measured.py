"""A prior whose mass is not known to be 1, and is found by a run without the data."""

import dataclasses
from typing import Any

from torchmis.bayes.described import Described
from torchmis.bayes.evidence import evidence
from torchmis.frontends import refusals
from torchmis.ops.shapes import columns_of
from torchmis.priors.cuts import ERROR_SHARE, Cut
from torchmis.priors.space import Space
from torchmis.results.result import Result

FIELD = 8
"""Entries, from which a variable may be the latent values of a hierarchy."""

_DRAWS = 2048
_UNBOUNDED = 1e15  # a coordinate that only an improper density reaches
_MOST_CALLS = 400_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measured(Cut):
    """`alone` is the prior with no data."""

    alone: Described

    def log_mass(self, space: Space, tolerance: float) -> tuple[float, float]:
        options: dict[str, Any] = {"seed": 0, "progress": False, "distributed": False}
        found = evidence(self.alone, None, ERROR_SHARE * tolerance, _MOST_CALLS, **options)
        if found.reliable:
            columns = columns_of(found.resample(_DRAWS, seed=0)).values()
            if all(column.abs().double().median() < _UNBOUNDED for column in columns):
                self.examine(found)
                return found.log_z, found.std_error
        raise refusals.unmeasured(self.cause)

    def examine(self, found: Result) -> None:
        """Raise if the mass, though finite, cannot simply be divided out."""
