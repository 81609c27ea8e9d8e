"""Saving a run's progress, and recognising the run when it is started again."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import map_batch, moved
from torchmis.results import storage
from torchmis.running.function import UserFunction
from torchmis.running.law import Law
from torchmis.running.processes import Processes
from torchmis.running.witness import Witness, Witnesses, recognises

Value = TypeVar("Value")

_MIN_INTERVAL = 1.0  # seconds
_WORK_PER_WRITE = 20


class Checkpoint:
    """Named pieces of progress. With no path it holds nothing and writes nothing."""

    def __init__(self, path: storage.PathLike | None, processes: Processes) -> None:
        if not isinstance(path, storage.PATH_TYPES | None):
            raise TypeError(f"checkpoint must be a file path, got {type(path).__name__}")
        self.path, self.processes = None if path is None else Path(path), processes
        self.stored: dict[str, Any] = {}
        self._sections: dict[str, Callable[[], Any]] = {}
        self._lasting: dict[str, Callable[[], Any]] = {}
        self._header: Callable[[], dict[str, Any]] = dict
        self._due = 0.0
        self.scope = ""
        """Goes before every name, so that two ways of doing the same steps stay apart."""

    def claim(
        self,
        settings: Callable[[], dict[str, Any]],
        function: UserFunction,
        device: torch.device,
        law: Law | None = None,
    ) -> None:
        """Refuse a file from another run, and mark what is written from now on as this run's."""
        if self.path is None:
            return
        current = moved(settings(), "cpu")
        with seeded(0, device):
            header = {"settings": current, "device": device.type, "law": law and law.witness()}
            if self.stored:
                self.processes.each(lambda: self._require_same(current, function, device, law))
        witnesses = function.witnesses = Witnesses(self.stored.get("witness"))
        self._header = lambda: header | {"witness": witnesses.kept}

    def _require_same(
        self, current: dict[str, Any], function: UserFunction, device: torch.device, law: Law | None
    ) -> None:
        before, free = self.stored["settings"], list[str]()
        if "device" in self.stored:  # a file without one does not count its blocks either
            is_elsewhere = {self.stored["device"], device.type} != {"cpu"}
            free = ["memory_budget"]
            if (
                is_elsewhere
                and law
                and self.stored["law"]
                and law.matches(self.stored["law"], device)
            ):
                free += law.settings
        changed = [
            name
            for name in current
            if name not in free and not are_same(current[name], before.get(name))
        ]
        if not changed and not _recognises(function, self.stored["witness"], device):
            changed = [function.name]
        if changed:
            name = changed[0]
            plain = isinstance(before.get(name), int | float | str)
            raise self._refusal(
                name, f" ({before[name]!r} then, {current[name]!r} now)" if plain else ""
            )

    def require_values(
        self, function: UserFunction, witnesses: list[Witness], device: torch.device
    ) -> None:
        """Refuse the file unless the function still gives these values."""
        for witness in witnesses:
            if not self.processes.first(partial(_recognises, function, witness, device)):
                raise self._refusal(function.name, " for a row that is done")

    def _refusal(self, name: str, detail: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} comes from different settings: {name} changed{detail}. "
            "Repeat the original call, or give another path"
        )

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Inside, no other run can take this path, and so replace the work in it."""
        if self.path is None:
            yield
            return
        with contextlib.ExitStack() as stack:
            self.processes.first(lambda: self._lock(stack))
            self.stored = self.processes.first(self._read)
            yield

    def _lock(self, stack: contextlib.ExitStack) -> None:
        from filelock import FileLock, Timeout

        assert self.path is not None
        if self.path.is_dir():
            raise ValueError(f"checkpoint must be a file path, but {self.path} is a folder")
        sign = self.path.with_name(f".{self.path.name}.lock")
        try:
            stack.enter_context(FileLock(sign, blocking=False))
        except Timeout as error:
            raise ValueError(
                f"checkpoint {self.path} is in use by another run. Wait, or give another path"
            ) from error
        except OSError as error:
            if not self.path.exists():  # a finished run may be read from where none can write
                reason = f"cannot write the checkpoint {self.path}: {error.strerror}"
                raise OSError(error.errno, reason) from error
        else:
            stack.callback(sign.unlink, missing_ok=True)

    def restore(self, section: str) -> Any:
        """What was stored under this name, or `None`."""
        return self.stored.get("progress", {}).get(self.scope + section)

    def recall(self, name: str) -> Any:
        """What was kept under this name, or `None`."""
        return self.stored.get("lasting", {}).get(name)

    def keep(self, name: str, state: Callable[[], Any]) -> None:
        """Note how to get a part that lasts where a later release cannot use the sections."""
        self._lasting[name] = state

    def endings(self, beginning: str) -> Iterator[str]:
        """The rest of each stored name that begins like this."""
        names, prefix = self.stored.get("progress", {}), self.scope + beginning
        return (name.removeprefix(prefix) for name in names if name.startswith(prefix))

    def once(self, section: str, decide: Callable[[], Value]) -> Value:
        """A number that later work rests on, as the first process found it in the first run."""
        stored = self.restore(section)
        value = self.processes.first(decide) if stored is None else stored["value"]
        self.record(section, lambda: {"value": value})
        return value

    def record(self, section: str, state: Callable[[], Any], together: bool = True) -> None:
        """Note how to get a section's latest state, and write the file if it is time to.

        Unless all processes do this `together`, the first must pass on any error itself.
        """
        if self.path is not None:
            self._sections[self.scope + section] = state
            (self.processes if together else Processes()).first(self._write_if_due)

    def discard(self, section: str) -> None:
        """Leave a section out of the file from now on."""
        self._sections.pop(self.scope + section, None)
        self.stored.get("progress", {}).pop(self.scope + section, None)

    def write(self) -> None:
        """Write the file now, from the first process."""
        if self.path is None or self.processes.rank or not self._sections:
            return
        start = time.monotonic()
        content = self._header()
        for part, states in (("progress", self._sections), ("lasting", self._lasting)):
            content[part] = self.stored.get(part, {}) | {name: states[name]() for name in states}
        content["lasting"] = moved(content["lasting"], "cpu")
        storage.write(self.path, "checkpoint", content)
        now = time.monotonic()
        self._due = now + max(_MIN_INTERVAL, _WORK_PER_WRITE * (now - start))

    def _write_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.write()

    def _read(self) -> dict[str, Any]:
        assert self.path is not None
        # A scheduler may create the file beforehand, as bilby_pipe does.
        is_begun = self.path.exists() and self.path.stat().st_size > 0
        return storage.read(self.path, "checkpoint") if is_begun else {}


def are_same(a: Any, b: Any) -> bool:
    """Whether two settings are."""
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return type(a) is type(b) and a == b
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    # Another batch size or thread count may change the last digits.
    tolerance = 1e-5 if a.dtype == torch.float32 else 1e-11
    return torch.allclose(a.cpu().double(), b.cpu().double(), tolerance, 0, equal_nan=True)


def _recognises(function: UserFunction, witness: Any, device: torch.device) -> bool:
    if witness is None:
        return True
    points, values = map_batch(lambda part: part.to(device), witness[0]), witness[1].to(device)
    same = recognises(function, (points, values), lambda: function.take_usage().rounding)
    function.take_usage()
    return same
