"""Running checks in another process, since one assert on a GPU spoils all that its process does."""

import math
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import torch

_SECONDS_TO_END = 10  # for a process that has done all its tasks


class Row(NamedTuple):
    """What one check or timing found."""

    verdict: str
    text: str

    @property
    def failed(self) -> bool:
        """Failures are in capitals."""
        return self.verdict.isupper()

    def line(self, name: str) -> str:
        """For a report."""
        return f"{name:32} {self.verdict:8} {self.text}".rstrip()


Tasks = dict[str, Callable[[], Row]]
"""By name. They must survive `pickle`."""


def run_apart(
    tasks: Tasks, deadline: float = math.inf, threads: int | None = None
) -> Iterator[tuple[str, Row]]:
    """Each row as it ends. If the process is lost, a fresh one takes the tasks that are left."""
    # A fork of a server that has imported torch starts at once, and has not touched CUDA.
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(["torch"])
    names = list(tasks)
    while names and time.monotonic() < deadline:
        rows, sender = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=([tasks[n] for n in names], sender, threads))
        worker.start()
        sender.close()
        try:
            goes_on = True
            while names and goes_on:
                row, goes_on = _receive(rows, worker, deadline)
                yield names.pop(0), row
            worker.join(_SECONDS_TO_END * goes_on)
        finally:
            worker.kill()
            worker.join()
    for name in names:
        yield name, Row("LATE", "there was no time left to start it")


def _receive(rows: Connection, worker: Any, deadline: float) -> tuple[Row, bool]:
    if not rows.poll(None if deadline == math.inf else max(0, deadline - time.monotonic())):
        return Row("LATE", "it was stopped at the limit on time"), False
    try:
        return rows.recv()
    except EOFError:
        worker.join()
        return Row("CRASHED", f"its process ended with status {worker.exitcode}"), False


def _work(tasks: list[Callable[[], Row]], sender: Connection, threads: int | None) -> None:
    torch.set_num_threads(threads or torch.get_num_threads())
    for task in tasks:
        try:
            row = task()
        except Exception:
            row = Row("CRASHED", "\n" + traceback.format_exc())
        sender.send((row, _card_answers()))


def _card_answers() -> bool:
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return False
    return True
