"""Functions that torch cannot see into."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmis.ops import checks
from torchmis.ops.shapes import Batch, first_entry, flatten_from, map_batch, rows_of, shown
from torchmis.running.blobs import Extras, numeric
from torchmis.running.shipping import Shipment, mapped

# Enough pieces to keep a pool's workers evenly busy, and few enough to send cheaply.
_PIECES = {False: 128, True: 16}


class BlackBox:
    """Wraps a NumPy or SciPy log-density, so that it is accepted wherever a torch one is.

    Args:
        fn: gets float64 NumPy values, as an array or a dict, and returns the log-density.
        vectorized: whether `fn` takes a batch `[B, ...]` and returns `[B]`, not one point.
        pool: anything with `.map`, such as a `multiprocessing.Pool` or a Dask `Client`. In one
            run, `fn` and its data travel to each worker once.
        gradient: takes what `fn` takes, and returns the gradient in the same structure.
        blobs: whether `fn` returns `(log_density, extra)`. The extras, which are numbers, arrays or
            dicts of them, are in `Result.blobs` for the kept samples.
        costly: whether calls are worth saving, at the price of some seconds in which `evidence`
            trains an emulator. By default, if there is a `pool`.

    >>> BlackBox(lambda x: -np.sum(x**2))(torch.ones(3, 2))
    tensor([-2., -2., -2.], dtype=torch.float64)
    """

    def __init__(
        self,
        fn: Callable[[Any], Any],
        vectorized: bool = False,
        pool: Any = None,
        *,
        gradient: Callable[[Any], Any] | None = None,
        blobs: bool = False,
        costly: bool | None = None,
    ) -> None:
        checks.function("fn", fn)
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a .map method, got {checks.kind_of(pool)}")
        self.fn, self.vectorized, self.pool = fn, bool(vectorized), pool
        if gradient is not None:
            checks.function("gradient", gradient)
        self.gradient, self.blobs = gradient, bool(blobs)
        self.costly = pool is not None if costly is None else bool(costly)
        self.seconds = 0.0
        """That its calls have taken in the latest run."""
        self.extras: Extras | None = None
        self._shipments: dict[Callable[..., Any], Shipment] | None = None

    @contextlib.contextmanager
    def in_a_run(self) -> Iterator[None]:
        """Inside, blobs are remembered, and so are the functions by the pool's workers."""
        shipments: dict[Callable[..., Any], Shipment] = {}
        self.extras, self._shipments = Extras() if self.blobs else None, shipments
        self.seconds = 0.0
        try:
            yield
        finally:
            self.extras = self._shipments = None
            for shipment in shipments.values():
                shipment.close()

    def __call__(self, x: Batch) -> Tensor:
        began = monotonic()
        parts = self._spread(_evaluate, self.fn, x)
        self.seconds += monotonic() - began
        if self.extras is not None:
            self.extras.add(as_numpy(x), [extra for _, extras in parts for extra in extras])
        values = torch.from_numpy(np.concatenate([part for part, _ in parts])).to(
            first_entry(x).device
        )
        inputs = list(x.values()) if isinstance(x, dict) else [x]
        if self.gradient is None or not any(part.requires_grad for part in inputs):
            return values
        grads = map_batch(
            lambda *parts: np.concatenate(parts), *self._spread(_grads, self.gradient, x)
        )
        # A term that is 0, and has the given gradient.
        for part, grad in zip(
            inputs, grads.values() if isinstance(grads, dict) else [grads], strict=True
        ):
            if part.requires_grad:
                change = torch.from_numpy(grad).to(part).nan_to_num(0, 0, 0) * (
                    part - part.detach()
                )
                values = values + flatten_from(change, 1).sum(1).to(values)
        return values

    def extras_at(self, arrays: Any) -> list[Any]:
        """One for each point of a NumPy batch."""
        parts = self._spread(_evaluate, self.fn, map_batch(torch.from_numpy, arrays))
        return [extra for _, extras in parts for extra in extras]

    def _spread(self, work: Callable[..., Any], fn: Callable[[Any], Any], x: Batch) -> list[Any]:
        """`work` on pieces of a fresh copy of the batch, in the pool if there is one."""
        arrays, size = as_numpy(x), len(first_entry(x))
        task = functools.partial(work, fn, self.vectorized, self.blobs)
        if self.pool is None:
            return [task(arrays)]
        count = min(size, max(_PIECES[self.vectorized], _workers(self.pool)))
        ends = [size * piece // count for piece in range(count + 1)]
        pieces = [rows_of(arrays, slice(*pair)) for pair in itertools.pairwise(ends)]
        if self._shipments is None:
            return mapped(self.pool, task, pieces)
        if work not in self._shipments:
            self._shipments[work] = Shipment(task)
        return self._shipments[work].map(self.pool, pieces)


def box_of(function: Callable[[Any], Any]) -> BlackBox | None:
    """The `BlackBox` that a function is, or that it wraps."""
    return function if isinstance(function, BlackBox) else getattr(function, "black_box", None)


def _workers(pool: Any) -> int:
    """As `multiprocessing`, `concurrent.futures` and MPI pools tell it."""
    sizes = (getattr(pool, name, None) for name in ("_processes", "_max_workers", "size"))
    return next((size for size in sizes if isinstance(size, int)), 0)


def as_numpy(x: Batch) -> Any:
    """A copy of a batch as arrays, with floats in float64."""

    def convert(part: Tensor) -> np.ndarray:
        return (part.double() if part.is_floating_point() else part).numpy(force=True).copy()

    return map_batch(convert, x)


def _evaluate(
    fn: Callable[[Any], Any], vectorized: bool, blobs: bool, arrays: Any
) -> tuple[np.ndarray, list[Any]]:
    size = len(first_entry(arrays))
    returned = fn(arrays) if vectorized else [_at(fn, rows_of(arrays, row)) for row in range(size)]
    extras = []
    if blobs:
        pairs = [returned] if vectorized else returned
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise TypeError(
                "with blobs=True, the function in BlackBox must return (log_density, extra)"
            )
        returned, extras = [pair[0] for pair in pairs], [numeric(pair[1]) for pair in pairs]
        if vectorized:
            returned, extras = returned[0], [rows_of(extras[0], row) for row in range(size)]
    if returned is None or (not vectorized and any(value is None for value in returned)):
        raise TypeError("the function in BlackBox returned None, not a log-density")
    values = np.asarray(returned if vectorized else [np.squeeze(value) for value in returned])
    if values.shape == () and size == 1:  # SciPy drops a batch of one
        values = values[None]
    if values.shape not in ((size,), (size, 1)):
        needed, got = ([size], values.shape) if vectorized else ([], values.shape[1:])
        raise ValueError(
            f"with vectorized={vectorized}, the function in BlackBox must return shape {needed}, "
            f"got {list(got)}"
        )
    # A narrower float is kept, since that shows how coarsely the values were rounded.
    dtype = values.dtype if values.dtype in (np.float16, np.float32) else np.dtype(np.float64)
    return values.reshape(size).astype(dtype, casting="same_kind"), extras


def _grads(gradient: Callable[[Any], Any], vectorized: bool, _: bool, arrays: Any) -> Any:
    """In the structure of `arrays`. A dict may leave out what has no gradient."""
    size = len(first_entry(arrays))
    found = (
        [gradient(arrays)]
        if vectorized
        else [_at(gradient, rows_of(arrays, row)) for row in range(size)]
    )

    def collect(like: np.ndarray, parts: list[Any]) -> np.ndarray:
        return np.array(parts, dtype=np.float64).reshape(like.shape)

    try:
        if not isinstance(arrays, dict):
            return collect(arrays, found)
        return {
            name: collect(like, [part[name] for part in found])
            if name in found[0]
            else np.zeros(like.shape)
            for name, like in arrays.items()
        }
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"gradient must return the structure that it takes: {error}") from error


def _at(fn: Callable[[Any], Any], point: Any) -> Any:
    try:
        value = fn(point)
    except Exception as error:
        error.add_note(f"The function in BlackBox raised this at x = {shown(point)}")
        raise
    # It may return the same buffer every time.
    return value if isinstance(value, float) else copy.deepcopy(value)
