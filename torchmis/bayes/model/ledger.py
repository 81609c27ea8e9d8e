"""The account of one run: it limits, shares out, counts and remembers the likelihood's calls.

A checkpoint holds the outcome of each finished step, and a journal of the values computed since.
Steps are deterministic given those values, so an interrupted one is replayed at no cost in calls.

Among several processes the first does each step alone, and the others evaluate what it sends them.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmis.bayes.model.frozen import pack, unpack
from torchmis.ops.shapes import moved
from torchmis.results.tally import Usage
from torchmis.running.function import UserFunction
from torchmis.running.processes import LostProcessError
from torchmis.running.run import Run

Value = TypeVar("Value")

_JOURNAL, _TOTAL = "journal", "total"
_JOURNAL_SHARE = 0.125  # of the memory budget
_LAST_DIGITS = 1e-11  # relative; far below any step of a finite difference


class LimitReachedError(Exception):
    """A step asked for more calls or time than it may have. The text names the limit."""


class _Request(NamedTuple):
    x: Tensor
    query: Any
    batch: int


class Ledger:
    """The one mutable part of a run."""

    def __init__(
        self, run: Run, function: UserFunction, max_calls: int, max_seconds: float | None = None
    ) -> None:
        self.run, self.function, self.usage = run, function, Usage()
        self.max_calls, self.max_seconds = max_calls, max_seconds
        self.batches = 0
        """How often the likelihood was called in sequence."""
        self.price = 1
        """The most calls that one point takes. What is `spent` and allowed is counted in points."""
        self._start, self._share, self._step = monotonic(), 1.0, ""
        self._journal: list[tuple[Tensor | float, Tensor, tuple]] = []
        self._replayed = self._journal_bytes = 0
        self._timed_calls = 0
        self.answer: Callable[[Tensor, Any], Tensor]
        """Set by the model: points and a query to a table with a row for each."""

    @contextlib.contextmanager
    def up_to(self, share: float) -> Iterator[None]:
        """Inside, the run may reach only this share of its limits."""
        before, self._share = self._share, share
        try:
            yield
        finally:
            self._share = before

    @property
    def spent(self) -> int:
        """The points so far."""
        return self.usage.calls // self.price

    @property
    def _unspent(self) -> int:
        """In calls, not points."""
        return max(0, int(self._share * self.max_calls) - self.usage.calls)

    def calls_left(self) -> int:
        """How many more points the limit on calls allows."""
        return self._unspent // self.price

    def allowance(self) -> int:
        """How many more points both limits allow."""
        return int(min(self.calls_left(), self.calls_in_time()))

    def calls_in_time(self) -> float:
        """How many more points the time allows, at the pace so far."""
        if self.max_seconds is None:
            return math.inf
        spent = monotonic() - self._start
        left = self._share * self.max_seconds - spent
        if not self._timed_calls:
            return math.inf if left > 0 else 0
        return max(0, left / spent * self._timed_calls) / self.price

    def require(self, calls: int, in_time: bool = True) -> None:
        """Raise `LimitReachedError` unless the limits allow so many more calls."""
        if calls > self._unspent:
            raise LimitReachedError(f"max_calls = {self.max_calls}")
        if in_time and calls > self.price * self.calls_in_time():
            raise LimitReachedError(f"max_seconds = {self.max_seconds:g}")

    def add(self, usage: Usage, batches: int = 1, timed: bool = True) -> None:
        """Count calls. Those that are `timed` were made just now, and show the pace."""
        self.usage, self.batches = self.usage.plus(usage), self.batches + batches
        self._timed_calls += usage.calls * timed

    def step(self, name: str, work: Callable[[], Value]) -> Value:
        """Do `work` on a random stream of its own, unless the checkpoint has its outcome."""
        run, stored = self.run, self.run.checkpoint.restore(name)
        if stored is not None:
            self._catch_up(stored)
            outcome: Value = unpack(stored["outcome"], run.budget.device)
            return outcome
        self._catch_up(run.checkpoint.restore(_TOTAL))
        journal = run.checkpoint.restore(_JOURNAL)
        self._journal = list(journal["entries"]) if journal and journal["step"] == name else []
        self._step, self._replayed, self._journal_bytes = name, 0, 0
        run.progress.start(name, "calls", done=self.usage.calls)
        if run.processes.size == 1:
            with run.stream(name):
                outcome = work()
        else:
            packed, usage, self.batches = (
                self._serve() if run.processes.rank else self._lead(name, work)
            )
            outcome, self.usage = unpack(packed, run.budget.device), usage
        run.checkpoint.discard(_JOURNAL)
        if run.checkpoint.path is not None:
            self._record(name, outcome=pack(outcome))
        return outcome

    def decide(self, name: str, amount: Callable[[], int]) -> int:
        """How much more to do. Only a 0 is not stored, since wider limits may overturn it."""
        if self.has(name):
            return self.step(name, amount)
        self._catch_up(self.run.checkpoint.restore(_TOTAL))
        wanted = self.run.processes.first(amount)
        return self.step(name, lambda: wanted) if wanted else 0

    def has(self, name: str) -> bool:
        """Whether the checkpoint holds the outcome of this step."""
        return self.run.checkpoint.restore(name) is not None

    @property
    def was_closed(self) -> bool:
        """Whether the checkpoint comes from a call that returned."""
        return self.has(_TOTAL)

    def close(self) -> None:
        """Store the total, to which a call that continues this run will add."""
        self._record(_TOTAL)

    def evaluate(self, x: Tensor, query: Any) -> Tensor:
        """The `answer` at `x`, of which each process works out some rows."""
        self.require(len(x), in_time=False)
        if self._replayed < len(self._journal):
            marks, table, usage = self._journal[self._replayed]
            if len(table) == len(x) and _are_same(x, marks):
                self.usage, self.batches = self.usage.plus(Usage(*usage)), self.batches + 1
                self._replayed += 1
                self._journal_bytes += table.nbytes + table[:, 0].nbytes
                return table.to(x.device)
            del self._journal[self._replayed :]  # the step has taken another way
        self.require(len(x))
        request = _Request(x, query, self.batches)
        if self.run.processes.size > 1:
            self.run.processes.first(lambda: request)
        table, used = self._share_out(request)
        self.add(used)
        self.run.progress.advance(used.calls)
        self._remember(x, table, used)
        return table.to(x.device)

    def _record(self, name: str, **more: Any) -> None:
        state = {"usage": tuple(self.usage), "batches": self.batches} | more
        self.run.checkpoint.record(name, lambda: state)

    def _catch_up(self, stored: dict[str, Any] | None) -> None:
        if stored is not None and stored["usage"][0] >= self.usage.calls:
            self.usage, self.batches = Usage(*stored["usage"]), stored["batches"]

    def _lead(self, name: str, work: Callable[[], Any]) -> tuple[Any, Usage, int]:
        def finished() -> tuple[Any, Usage, int]:
            with self.run.stream(name):
                outcome = work()
            return pack(outcome), self.usage, self.batches

        return self.run.processes.first(finished)

    def _serve(self) -> tuple[Any, Usage, int]:
        processes = self.run.processes
        while isinstance(message := processes.first(lambda: None), _Request):
            try:
                self._share_out(moved(message, self.run.budget.device))
            except LostProcessError:
                raise
            except Exception:  # the first process has it too, and decides what follows
                continue
        return message  # type: ignore[return-value]

    def _share_out(self, request: _Request) -> tuple[Tensor, Usage]:
        (rank, count), size = self.run.processes, len(request.x)

        def own_part() -> tuple[Tensor, Usage]:
            rows = slice(size * rank // count, size * (rank + 1) // count)
            # A likelihood that draws random numbers must not shift those of the method.
            with self.run.stream(f"calls in process {rank}", request.batch):
                table = self.answer(request.x[rows], request.query.of_rows(rows))
            return table, self.function.take_usage()

        parts, usage = self.run.processes.each(own_part), Usage()
        for _, used in parts:
            usage = usage.plus(used)
        return torch.cat([table for table, _ in parts]), usage

    def _remember(self, x: Tensor, table: Tensor, used: Usage) -> None:
        self._journal_bytes += table.nbytes + table[:, 0].nbytes
        full = self._journal_bytes > _JOURNAL_SHARE * self.run.budget.num_bytes
        if self.run.checkpoint.path is None or full:
            return
        self._journal.append((_terms(x).sum(1).cpu(), table.to("cpu", copy=True), tuple(used)))
        self._replayed += 1
        state: dict[str, Any] = {"step": self._step, "entries": self._journal}
        self.run.checkpoint.record(_JOURNAL, lambda: state, together=False)


def _terms(x: Tensor) -> Tensor:
    """Their sum marks a point. It shows a swap, and no huge coordinate hides the rest."""
    factors = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).sqrt()
    return x.nan_to_num(0, 0, 0).asinh() * factors


def _are_same(x: Tensor, marks: Tensor | float) -> bool:
    """But for the last digits, which CUDA does not repeat. Older files have one sum for a batch."""
    if isinstance(marks, float):
        return marks == float(x.nan_to_num(0, 0, 0).sum())
    terms = _terms(x)
    return bool(((terms.sum(1) - marks.to(x)).abs() <= _LAST_DIGITS * terms.abs().sum(1)).all())
