"""What was asked of one call, and what it has used of its limits."""

import dataclasses
import math
from time import monotonic

from torch import Tensor

from torchmis.proposals.mixture import Mixture
from torchmis.results.diagnostics import tolerance_findings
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
    max_seconds: float | None
    draws: Tensor | None
    usage: Usage = dataclasses.field(default_factory=Usage)
    began: float = dataclasses.field(default_factory=monotonic)

    def count(self, usage: Usage | None = None) -> None:
        """Add these calls, or else those made since the last count."""
        self.usage = self.usage.plus(usage or self.function.take_usage())

    def allowance(self) -> int:
        """How many more calls both limits allow, at the pace so far."""
        timely = math.inf
        if self.max_seconds is not None:
            seconds = self.run.processes.first(lambda: monotonic() - self.began)
            timely = (self.max_seconds / seconds - 1) * self.usage.calls
        return int(max(0, min(self.max_calls - self.usage.calls, timely)))

    def reported(self, result: Result) -> Result:
        """With all the calls, and a word on a tolerance that was not reached."""
        limits = self.usage.calls, self.max_calls, self.max_seconds
        findings = tolerance_findings(result.std_error, self.tolerance, *limits)
        warnings = result.warnings + [finding.text for finding in findings]
        return dataclasses.replace(
            result, num_calls=self.usage.calls, num_nan=self.usage.nans, warnings=warnings
        )
