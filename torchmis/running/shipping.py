"""Sending a function, with the data that it holds, to each worker of a pool only once.

A pool's `map` cannot address a worker. So tasks carry only a name, and a worker that does not know
it reads the function from a private temporary file. One on another machine has it sent along.
"""

import contextlib
import functools
import hashlib
import pickle
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_KEPT = 4  # functions in a worker, which cannot be told when a run is over

_own: dict[str, Callable[[Any], Any]] = {}  # for pools of threads
_received: dict[str, Callable[[Any], Any]] = {}


class Shipment:
    """A function that never returns `None`, and does not change until `close`."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.name = function, uuid.uuid4().hex
        self._file: tuple[Path, bytes] | None = None
        self._is_packed = False
        _own[self.name] = function

    def map(self, pool: Any, pieces: list[Any]) -> list[Any]:
        """The function's value at each piece."""
        found = self._filled(pool, pieces, [None] * len(pieces))
        if not self._is_packed and any(value is None for value in found):
            self._pack()
            found = self._filled(pool, pieces, found)
        is_local = type(pool).__module__.startswith(("multiprocessing.", "concurrent.futures."))
        if is_local and self._file is not None and any(value is None for value in found):
            # Sent as a task, it would kill the worker, and the pool would wait for ever.
            raise RuntimeError(
                "the pool's workers cannot load the function in BlackBox. One that is defined in a "
                "notebook, or after the pool was made, does not exist for them: move it to a "
                'module that they can import, or make a "fork" pool after defining it'
            )
        return self._filled(pool, pieces, found, self.function)

    def close(self) -> None:
        """Delete the file."""
        del _own[self.name]
        if self._file is not None:
            self._file[0].unlink(missing_ok=True)

    def _filled(
        self, pool: Any, pieces: list[Any], found: list[Any], sent: Any = None
    ) -> list[Any]:
        missing = [piece for piece, value in zip(pieces, found, strict=True) if value is None]
        task = functools.partial(_work, self.name, self._file, sent)
        values = iter(mapped(pool, task, missing) if missing else ())
        return [next(values) if value is None else value for value in found]

    def _pack(self) -> None:
        self._is_packed = True
        # A pool may pickle what the standard library cannot, and then sends the function itself.
        with contextlib.suppress(Exception):
            content = pickle.dumps(self.function, pickle.HIGHEST_PROTOCOL)
            with tempfile.NamedTemporaryFile(prefix="torchmis-", delete=False) as file:
                self._file = Path(file.name), hashlib.sha256(content).digest()
                file.write(content)


def mapped(pool: Any, function: Callable[[Any], Any], pieces: list[Any]) -> list[Any]:
    """`pool.map`, with the values of any futures, such as Dask's."""
    # Dask would take a noisy function's last answer for its next.
    options = {"pure": False} if type(pool).__module__.startswith("distributed.") else {}
    parts = pool.map(function, pieces, **options)
    return [part.result() if hasattr(part, "result") else part for part in parts]


def _work(name: str, file: tuple[Path, bytes] | None, sent: Any, piece: Any) -> Any:
    """In a worker: the value at `piece`, or `None` if the function is not to be had."""
    function = _own.get(name, _received.get(name))
    if function is None:
        function = _read(*file) if sent is None and file is not None else sent
        if function is None:
            return None
        _received[name] = function
        for old in list(_received)[:-_MOST_KEPT]:
            _received.pop(old, None)
    return function(piece)


def _read(path: Path, digest: bytes) -> Any:
    with contextlib.suppress(Exception):  # the pool then sends it, and reports what is wrong
        content = path.read_bytes()
        # On another machine, anyone could have put a file at this path.
        return pickle.loads(content) if hashlib.sha256(content).digest() == digest else None
    return None
