"""Choosing the parameters to keep: the least variance, among those that have lost no mass."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchmis.reporting.events import replicate_variance
from torchmis.results.result import Result

_ERRORS = 3.5


class Keeper(NamedTuple):
    """The best validation so far.

    Estimates of Z are unbiased, so one that is surely high shows log Z to be at least `floor`.
    Parameters whose estimate is surely below that have lost a mode, however small their variance.
    """

    parameters: dict[str, Tensor] | None = None
    step: int = 0
    variance: float = math.inf
    ceiling: float = -math.inf  # the highest log Z that the kept parameters' estimate allows
    floor: float = -math.inf

    def has_lost_mass(self, result: Result) -> bool:
        """Whether this estimate falls short of earlier ones by more than their noise."""
        return _bounds(result)[1] < self.floor

    def after(self, result: Result, step: int, parameters: dict[str, Any]) -> "Keeper":
        """The keeper that has also seen this validation of these parameters."""
        low, high = _bounds(result)
        keeper, variance = self._replace(floor=max(self.floor, low)), replicate_variance(result)
        better = variance <= self.variance or self.ceiling < keeper.floor
        if self.has_lost_mass(result) or not better:
            return keeper
        copies = {name: value.detach().to("cpu", copy=True) for name, value in parameters.items()}
        return Keeper(copies, step, variance, high, keeper.floor)


def _bounds(result: Result) -> tuple[float, float]:
    """What an estimate says of the mass that its proposal reaches."""
    if result.log_z == -math.inf:
        return -math.inf, -math.inf
    log_z, margin = result.replicate_log_z, _ERRORS * result.std_error
    low = result.log_z - margin
    if log_z.isfinite().all():  # by Jensen's inequality, the mean of log Ẑ is a lower bound too
        low = max(low, float(log_z.mean() - _ERRORS * log_z.std() / math.sqrt(len(log_z))))
    return low, result.log_z + margin
