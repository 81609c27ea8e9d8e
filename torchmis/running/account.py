"""The one count of a run's calls and time, and the limits on both."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from time import monotonic
from typing import Any

from torchmis.estimators.findings import Finding
from torchmis.ops.checks import positive_number, whole_number
from torchmis.results.tally import Usage


class LimitReachedError(Exception):
    """A step asked for more calls or time than it may have. The text names the limit."""


@dataclasses.dataclass
class Account:
    """Every process counts the same calls, but reads its own clock.

    Attributes:
        batches: how often the user's function was called in sequence.
        cost: the most calls that one point takes. What is `spent` and allowed counts points.
    """

    max_calls: float = math.inf
    max_seconds: float = math.inf
    usage: Usage = dataclasses.field(default_factory=Usage)
    batches: int = 0
    cost: int = 1
    _began: float = dataclasses.field(default_factory=lambda: monotonic())
    _share: float = 1.0
    _timed_calls: int = 0

    @classmethod
    def of(cls, max_calls: Any, max_seconds: Any, fewest: int, default: float) -> "Account":
        """From the user's arguments. `fewest` and `default` are those of `max_calls`."""
        return cls(
            default if max_calls is None else whole_number("max_calls", max_calls, fewest),
            math.inf if max_seconds is None else positive_number("max_seconds", max_seconds),
        )

    def start_clock(self) -> None:
        """What went before does not count."""
        self._began = monotonic()

    def part(self, max_calls: float) -> "Account":
        """For a piece of the work that has calls of its own, on the same clock."""
        return Account(max_calls, self.max_seconds, _began=self._began)

    @contextlib.contextmanager
    def up_to(self, share: float) -> Iterator[None]:
        """Inside, the run may reach only this share of its limits."""
        before, self._share = self._share, share
        try:
            yield
        finally:
            self._share = before

    @contextlib.contextmanager
    def for_calls(self, calls: float) -> Iterator[None]:
        """Inside, the run may make only so many more."""
        before, self.max_calls = self.max_calls, self.usage.calls + calls
        try:
            yield
        finally:
            self.max_calls = before

    def share_after(self, part: float) -> float:
        """The share of the limits that the run will have reached after this part of the rest."""
        used = max(self.usage.calls / self.max_calls, self.seconds / self.max_seconds)
        return used + part * (1 - used)

    def add(self, usage: Usage, batches: int = 0, timed: bool = True) -> None:
        """Count calls. Those that are `timed` were made just now, and show the pace."""
        self.usage, self.batches = self.usage.plus(usage), self.batches + batches
        self._timed_calls += usage.calls * timed

    def state(self) -> dict[str, Any]:
        """The count so far, for a checkpoint."""
        return {"usage": tuple(self.usage), "batches": self.batches}

    def reach(self, state: dict[str, Any] | None) -> None:
        """Take over a stored count, if it is the higher one."""
        if state is not None and state["usage"][0] >= self.usage.calls:
            self.usage, self.batches = Usage(*state["usage"]), state["batches"]

    @property
    def spent(self) -> int:
        """The points so far."""
        return self.usage.calls // self.cost

    @property
    def is_under_way(self) -> bool:
        """Whether any call was made just now, and not only read from a checkpoint."""
        return self._timed_calls > 0

    @property
    def seconds(self) -> float:
        """So far."""
        return monotonic() - self._began

    def seconds_left(self) -> float:
        """Below 0 once the time is up."""
        return self._share * self.max_seconds - self.seconds

    def calls_left(self) -> int:
        """How many more points a finite limit on calls allows."""
        return int(self._unspent) // self.cost

    def calls_in_time(self) -> float:
        """How many more points the time allows, at the pace so far."""
        if (left := self.seconds_left()) == math.inf or not self._timed_calls:
            return math.inf if left > 0 else 0
        return max(0, left / self.seconds * self._timed_calls) / self.cost

    def allowance(self) -> int:
        """How many more points both limits allow."""
        return int(min(self.calls_left(), self.calls_in_time()))

    def affords(self, calls: float) -> bool:
        """Whether so many more calls may begin."""
        return calls <= self._unspent and self.seconds_left() > 0

    def require(self, calls: int, in_time: bool = True) -> None:
        """Raise `LimitReachedError` unless so many more calls would end within the limits."""
        if calls > self._unspent:
            raise LimitReachedError(f"max_calls = {self.max_calls}")
        if in_time and calls > self.cost * self.calls_in_time():
            raise LimitReachedError(f"max_seconds = {self.max_seconds:g}")

    def shortfall(self, std_error: float, tolerance: float) -> list[Finding]:
        """Say so if the limits left the error above the tolerance."""
        if std_error <= tolerance:
            return []
        limits = f"{self.usage.calls} of max_calls = {self.max_calls} calls"
        if self.max_seconds < math.inf:
            limits += f", with max_seconds = {self.max_seconds:g}"
        text = f"The standard error is {std_error:.2g}, above tolerance = {tolerance:g}"
        return [Finding(f"{text}, after {limits}.", failed=False)]

    @property
    def _unspent(self) -> float:
        """In calls, not points."""
        return max(0, self._share * self.max_calls - self.usage.calls)
