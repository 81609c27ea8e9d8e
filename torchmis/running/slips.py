"""Telling the common slips in a user's function from its genuine errors."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchmis.ops.outputs import BLACK_BOX_HINT
from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of, shown
from torchmis.running.blackbox import BlackBox, as_numpy

_SYMPTOMS = (TypeError, ValueError, RuntimeError, IndexError, AttributeError, AssertionError)
_ODD_BATCH = 7


def cast(x: Batch, dtype: torch.dtype) -> Batch:
    """The batch with its floats in `dtype`."""
    return map_batch(lambda part: part.to(dtype) if part.is_floating_point() else part, x)


def dtype_that_works(
    name: str, fn: Callable[[Any], Any], x: Batch, error: Exception
) -> torch.dtype | None:
    """After `fn` failed on its first batch: the dtype that it wants, or `None` if the error is
    its own. A function that is not written for torch batches gets an error that shows the fix.
    """
    if type(error) not in _SYMPTOMS or isinstance(fn, BlackBox):
        return None
    # Copies of one point fail only if the form is wrong, not some of the values.
    copies = rows_of(map_batch(torch.detach, x), [0] * _ODD_BATCH)
    if _works(fn, copies):
        return None
    if _works(fn, cast(copies, torch.float64)):
        return torch.float64
    if _works(fn, cast(copies, torch.float32)):
        raise TypeError(
            f"{name} holds float32 tensors but gets float64 points. Convert its data with "
            ".double(), or build the prior or proposal in float32"
        ) from error
    arrays = as_numpy(copies)
    if any(_works(fn, form) for form in (rows_of(arrays, 0), arrays, rows_of(copies, 0))):
        raise TypeError(
            f"{name} must take a torch batch [B, ...] and return [B], but failed on one with "
            f"{type(error).__name__}: {error}. {BLACK_BOX_HINT}"
        ) from error
    return None


def note_the_point(name: str, fn: Callable[[Any], Any], x: Batch, error: Exception) -> None:
    """Find by halving a point at which `fn` raises this kind of error, and add it as a note."""
    if isinstance(fn, BlackBox) and not fn.vectorized:
        return  # it has said so itself
    x = map_batch(torch.detach, x)
    while (size := len(first_entry(x))) > 1:
        halves = (rows_of(x, slice(size // 2)), rows_of(x, slice(size // 2, size)))
        tried = ((half, _error_of(fn, map_batch(torch.clone, half))) for half in halves)
        failing = next((half for half, kind in tried if kind is type(error)), None)
        if failing is None:
            return
        x = failing
    error.add_note(f"{name} raised this at x = {shown(rows_of(x, 0))}")


def _error_of(fn: Callable[[Any], Any], x: Any) -> type | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            fn(x)
    except Exception as error:
        return type(error)
    return None


def _works(fn: Callable[[Any], Any], x: Any) -> bool:
    return _error_of(fn, x) is None
