"""Sharing out the likelihood's calls, and remembering them and the steps that made them.

A checkpoint holds the outcome of each finished step, and a journal of the values computed since.
Steps are deterministic given those values, so an interrupted one is replayed at no cost in calls.

Among several processes the first does each step alone, and the others evaluate what it sends them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmis.model.frozen import pack, unpack
from torchmis.ops.shapes import moved
from torchmis.reporting.monitor import Figures
from torchmis.results.tally import Usage
from torchmis.running.processes import LostProcessError
from torchmis.running.run import Run

Value = TypeVar("Value")

_JOURNAL, _TOTAL = "journal", "total"
_JOURNAL_SHARE = 0.125  # of the memory budget
_LAST_DIGITS = 1e-11  # relative; far below any step of a finite difference


class _Request(NamedTuple):
    x: Tensor
    query: Any
    batch: int


class Journal:
    """What a resumed run need not do again."""

    def __init__(self, run: Run) -> None:
        self.run, self.account, self._step = run, run.account, ""
        self._journal: list[tuple[Tensor, Tensor, tuple]] = []
        self._replayed = self._journal_bytes = 0
        self.latest: dict[type, Any] = {}
        """The last outcome of each kind, or part of one."""
        self.answer: Callable[[Tensor, Any], Tensor]
        """Set by the model: points and a query to a table with a row for each."""

    def step(self, name: str, work: Callable[[], Value]) -> Value:
        """Do `work` on a random stream of its own, unless the checkpoint has its outcome."""
        run, stored = self.run, self.run.checkpoint.restore(name)
        if stored is not None:
            self.account.reach(stored)
            return self._noted(unpack(stored["outcome"], run.budget.device))
        self.catch_up()
        journal = run.checkpoint.restore(_JOURNAL)
        self._journal = list(journal["entries"]) if journal and journal["step"] == name else []
        self._step, self._replayed, self._journal_bytes = name, 0, 0
        run.progress.start(name, "calls", done=self.account.usage.calls)
        if run.processes.size == 1:
            with run.stream(name):
                outcome = work()
        else:
            packed, usage, self.account.batches = (
                self._serve() if run.processes.rank else self._lead(name, work)
            )
            outcome, self.account.usage = unpack(packed, run.budget.device), usage
        run.checkpoint.discard(_JOURNAL)
        if run.checkpoint.path is not None:
            self._record(name, outcome=pack(self._noted(outcome)))
        return outcome

    def decide(self, name: str, amount: Callable[[], int]) -> int:
        """How much more to do. Only a 0 is not stored, since wider limits may overturn it."""
        if self.has(name):
            return self.step(name, amount)
        self.catch_up()
        wanted = self.run.processes.first(amount)
        return self.step(name, lambda: wanted) if wanted else 0

    def catch_up(self) -> None:
        """Before new work, count all the calls of an earlier call that returned."""
        self.account.reach(self.run.checkpoint.restore(_TOTAL))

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
        self.account.require(len(x), in_time=False)
        if self._replayed < len(self._journal):
            marks, table, usage = self._journal[self._replayed]
            if len(table) == len(x) and _are_same(x, marks):
                self.account.add(Usage(*usage), 1, timed=False)
                self._replayed += 1
                self._journal_bytes += table.nbytes + table[:, 0].nbytes
                return table.to(x.device)
            del self._journal[self._replayed :]  # the step has taken another way
        self.account.require(len(x))
        request = _Request(x, query, self.account.batches)
        if self.run.processes.size > 1:
            self.run.processes.first(lambda: request)
        table, used = self._share_out(request)
        self.account.add(used, 1)
        self.run.progress.advance(used.calls)
        self.show(topic="calls")
        self._remember(x, table, used)
        return table.to(x.device)

    def show(self, figures: Callable[[], Figures] = dict, topic: str = "log_z") -> None:
        """In TensorBoard, unless all the work so far came from a checkpoint."""
        if self.account.is_under_way:
            self.run.monitor.show(self.account.usage.calls, figures, topic)

    def _noted(self, outcome: Any) -> Any:
        parts = outcome if type(outcome) is tuple else (outcome,)
        self.latest.update((type(part), part) for part in parts)
        return outcome

    def _record(self, name: str, **more: Any) -> None:
        state = self.account.state() | more
        self.run.checkpoint.record(name, lambda: state)

    def _lead(self, name: str, work: Callable[[], Any]) -> tuple[Any, Usage, int]:
        def finished() -> tuple[Any, Usage, int]:
            with self.run.stream(name):
                outcome = work()
            return pack(outcome), self.account.usage, self.account.batches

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
            return table, self.run.function.take_usage()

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


def _are_same(x: Tensor, marks: Tensor) -> bool:
    """But for the last digits, which CUDA does not repeat."""
    terms = _terms(x)
    return bool(((terms.sum(1) - marks.to(x)).abs() <= _LAST_DIGITS * terms.abs().sum(1)).all())
