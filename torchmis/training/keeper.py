"""Choosing the parameters to keep: the least error, among those that have lost no mass."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchmis.reporting.events import replicate_variance
from torchmis.results.result import Result

_ERRORS, _CLEAR = 3.5, 2.0  # standard errors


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
    mean: float = math.nan  # of their log Ẑ

    def has_lost_mass(self, result: Result) -> bool:
        """Whether this estimate falls short of earlier ones by more than their noise."""
        return _bounds(result)[1] < self.floor

    def after(self, result: Result, step: int, parameters: dict[str, Any]) -> "Keeper":
        """The keeper that has also seen this validation of these parameters."""
        low, high = _bounds(result)
        keeper, variance = self._replace(floor=max(self.floor, low)), replicate_variance(result)
        # The mean of log Ẑ is a lower bound. It shows mass that is seldom reached, as a variance
        # does not, but it is too noisy to rank good samplers.
        mean, count = float(result.replicate_log_z.mean()), len(result.replicate_log_z)
        is_clear = abs(mean - self.mean) > _CLEAR * math.sqrt((variance + self.variance) / count)
        is_better = mean > self.mean if is_clear else variance <= self.variance
        if self.has_lost_mass(result) or not (is_better or self.ceiling < keeper.floor):
            return keeper
        return Keeper(copies(parameters), step, variance, high, keeper.floor, mean)

    def after_rows(self, mean: float, step: int, parameters: dict[str, Any]) -> "Keeper":
        """The same for many targets, where the mean of log Ẑ is a bound to raise."""
        if self.parameters is not None and not mean >= self.mean:
            return self
        return Keeper(copies(parameters), step, mean=mean)


def copies(parameters: dict[str, Any]) -> dict[str, Tensor]:
    """On the CPU."""
    return {name: value.detach().to("cpu", copy=True) for name, value in parameters.items()}


def _bounds(result: Result) -> tuple[float, float]:
    """What an estimate says of the mass that its proposal reaches."""
    if result.log_z == -math.inf:
        return -math.inf, -math.inf
    log_z, margin = result.replicate_log_z, _ERRORS * result.std_error
    low = result.log_z - margin
    if log_z.isfinite().all():  # by Jensen's inequality, the mean of log Ẑ is a lower bound too
        low = max(low, float(log_z.mean() - _ERRORS * log_z.std() / math.sqrt(len(log_z))))
    return low, result.log_z + margin
