"""Functions that torch cannot see into."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmis.ops import checks
from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of, shown

# Enough pieces to keep a pool's workers evenly busy, and few enough to send cheaply.
_PIECES = {False: 128, True: 16}


class BlackBox:
    """Wraps a NumPy or SciPy log-density, so that it is accepted wherever a torch one is.

    Args:
        fn: gets float64 NumPy values, as an array or a dict, and returns the log-density.
        vectorized: whether `fn` takes a batch `[B, ...]` and returns `[B]`, not one point.
        pool: anything with `.map`, such as a `multiprocessing.Pool` or a Dask `Client`.

    >>> BlackBox(lambda x: -np.sum(x**2))(torch.ones(3, 2))
    tensor([-2., -2., -2.], dtype=torch.float64)
    """

    def __init__(
        self, fn: Callable[[Any], Any], vectorized: bool = False, pool: Any = None
    ) -> None:
        checks.function("fn", fn)
        if pool is not None and not callable(getattr(pool, "map", None)):
            raise TypeError(f"pool must have a .map method, got {checks.kind_of(pool)}")
        self.fn, self.vectorized, self.pool = fn, bool(vectorized), pool

    def __call__(self, x: Batch) -> Tensor:
        arrays, size = as_numpy(x), len(first_entry(x))
        evaluate = functools.partial(_evaluate, self.fn, self.vectorized)
        if self.pool is None:
            values = evaluate(arrays)
        else:
            count = min(size, max(_PIECES[self.vectorized], _workers(self.pool)))
            ends = [size * piece // count for piece in range(count + 1)]
            pieces = [rows_of(arrays, slice(*pair)) for pair in itertools.pairwise(ends)]
            parts = list(self.pool.map(evaluate, pieces))
            # Dask returns futures.
            values = np.concatenate([p.result() if hasattr(p, "result") else p for p in parts])
        return torch.from_numpy(values).to(first_entry(x).device)


def _workers(pool: Any) -> int:
    """As `multiprocessing`, `concurrent.futures` and MPI pools tell it."""
    sizes = (getattr(pool, name, None) for name in ("_processes", "_max_workers", "size"))
    return next((size for size in sizes if isinstance(size, int)), 0)


def as_numpy(x: Batch) -> Any:
    """A copy of a batch as arrays, with floats in float64."""

    def convert(part: Tensor) -> np.ndarray:
        return (part.double() if part.is_floating_point() else part).numpy(force=True).copy()

    return map_batch(convert, x)


def _evaluate(fn: Callable[[Any], Any], vectorized: bool, arrays: Any) -> np.ndarray:
    size = len(first_entry(arrays))
    returned = fn(arrays) if vectorized else [_at(fn, rows_of(arrays, row)) for row in range(size)]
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
    return values.reshape(size).astype(dtype, casting="same_kind")


def _at(fn: Callable[[Any], Any], point: Any) -> Any:
    try:
        return fn(point)
    except Exception as error:
        error.add_note(f"The function in BlackBox raised this at x = {shown(point)}")
        raise
