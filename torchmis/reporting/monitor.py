"""`log_dir`: TensorBoard events that are written while a run goes on. Its calls are the step."""

import contextlib
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import Any

from torchmis.ops.checks import kind_of
from torchmis.reporting import events
from torchmis.results.result import Result
from torchmis.results.storage import PathLike

Figures = dict[str, Any]
"""By name: a number for a curve, a tensor for a histogram, or text."""

_GROWTH, _SECONDS = 1.1, 1.0  # of the calls, or of the time, that makes another point due


class Monitor:
    """With no folder it does nothing. It never draws a random number, or changes a result."""

    def __init__(self, log_dir: PathLike | None = None, group: str = "") -> None:
        if not isinstance(log_dir, str | os.PathLike | None):
            raise TypeError(f"log_dir must be the path of a folder, got {kind_of(log_dir)}")
        self.folder, self.group = None if log_dir is None else Path(log_dir).expanduser(), group
        self.shift = 0.0
        """What the entry point will add to every log Z."""
        self._writer: Any = None
        self._is_on = self._resumes = False
        self._began, self._step = monotonic(), 0
        self._last: dict[str, tuple[int, float]] = {}  # the calls and the time, for each topic

    def open(self, resumes: bool = False) -> None:
        """In the one process that is to write."""
        if self.folder is None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            text = f"log_dir cannot be written: {error.strerror}"
            raise type(error)(error.errno, text, str(self.folder)) from error
        self._is_on, self._resumes = True, resumes

    def show(self, calls: int, figures: Callable[[], Figures] = dict, topic: str = "log_z") -> None:
        """Add a point to these curves, if one is due. The time is always among them."""
        last_calls, last_time = self._last.get(topic, (-1, -math.inf))
        if self._is_on and (calls > _GROWTH * last_calls or monotonic() > last_time + _SECONDS):
            found = figures()
            for name in found.keys() & {"log_z", "replicate_log_z"}:
                found[name] = found[name] + self.shift
            with self.writer(calls) as writer:
                events.write_figures(writer, self.group, found, self._step)
            self._last[topic] = calls, monotonic()

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        """For work on some other integral."""
        was_on, self._is_on = self._is_on, False
        try:
            yield
        finally:
            self._is_on = was_on

    def finish(self, result: Result) -> Result:
        """Write all that the result holds, and hand it on."""
        if self._is_on:
            with self.writer(result.num_calls) as writer:
                events.write_result(writer, result, self.group, self._step)
        return result

    def finish_with(
        self, calls: int, figures: Callable[[], Figures], curves: dict[str, Any]
    ) -> None:
        """The same for another kind of result. The step of a curve is its own index."""
        if self._is_on:
            with self.writer(calls) as writer:
                events.write_figures(writer, self.group, figures(), self._step)
                events.write_curves(writer, curves)

    @contextlib.contextmanager
    def writer(self, calls: int) -> Iterator[Any]:
        """What is written inside can be seen at once."""
        assert self.folder is not None
        self._step = max(self._step, calls)
        if self._writer is None:
            # A run that was killed may have shown work that its checkpoint does not hold.
            self._writer = events.open_writer(self.folder, self._step if self._resumes else None)
        yield self._writer
        self._writer.add_scalar(f"{self.group}/seconds", monotonic() - self._began, self._step)
        self._writer.flush()

    def close(self) -> None:
        """End the writer's thread."""
        if self._writer is not None:
            self._writer.close()
