"""What was asked of one call, and what it has used of its limits."""

import dataclasses
import math
from time import monotonic

from torch import Tensor

from torchmis.proposals.mixture import Mixture
from torchmis.results.result import Result
from torchmis.results.tally import Usage
from torchmis.running.function import UserFunction
from torchmis.running.run import Run


@dataclasses.dataclass
class Job:
    """Every process holds the same account."""

    run: Run
    function: UserFunction
    start: Mixture
    tolerance: float
    max_calls: int
    max_seconds: float
    draws: Tensor | None
    usage: Usage = dataclasses.field(default_factory=Usage)
    began: float = dataclasses.field(default_factory=monotonic)

    @property
    def has_draws(self) -> bool:
        """Whether there are exact draws of the target."""
        return self.draws is not None

    def count(self, usage: Usage | None = None) -> None:
        """Add these calls, or else those made since the last count."""
        self.usage = self.usage.plus(usage or self.function.take_usage())

    def allowance(self) -> int:
        """How many more calls both limits allow, at the pace so far."""

        def in_time() -> float:
            return (self.max_seconds / (monotonic() - self.began) - 1) * self.usage.calls

        timely = self.run.processes.first(in_time) if self.max_seconds < math.inf else math.inf
        return int(max(0, min(self.max_calls - self.usage.calls, timely)))

    def reported(self, result: Result) -> Result:
        """With all the calls, and a word on a tolerance that was not reached."""
        limits = f"{self.usage.calls} of max_calls = {self.max_calls} calls"
        limits += f", with max_seconds = {self.max_seconds:g}" * (self.max_seconds < math.inf)
        text = (
            f"The standard error is {result.std_error:.2g}, above tolerance = {self.tolerance:g}, "
            f"after {limits}."
        )
        warnings = result.warnings + [text] * (result.std_error > self.tolerance)
        return dataclasses.replace(
            result, num_calls=self.usage.calls, num_nan=self.usage.nans, warnings=warnings
        )
