"""Shape helpers for batches whose events have any shape, and for dicts of such batches."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

Batch = Tensor | dict[str, Tensor]
"""What a user's function gets: one tensor `[B, ...]`, or a dict of them."""

Fields = TypeVar("Fields", bound=tuple)


def align(values: Tensor, like: Tensor) -> Tensor:
    """Append singleton dimensions, so that `values` broadcasts against `like` from the left."""
    missing = like.ndim - values.ndim
    return values.reshape(values.shape + (1,) * missing) if missing else values


def constant_like(value: Any, like: Tensor) -> Tensor:
    """In its dtype and on its device. A number is filled in there, since a copy would wait."""
    if isinstance(value, int | float):
        return like.new_full((), value)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def flatten_from(values: Tensor, ndim: int) -> Tensor:
    """Merge everything after the first `ndim` dimensions into one, even if there is nothing."""
    if values.ndim == ndim + 1:
        return values
    return values.reshape(*values.shape[:ndim], values.shape[ndim:].numel())


def pick_particles(values: Tensor, index: Tensor) -> Tensor:
    """Take `values[r, index[r, n]]` from `values[R, N, ...]`."""
    return values.gather(1, align(index, values).expand(*index.shape, *values.shape[2:]))


def map_fields(fn: Callable[..., Tensor], first: Fields, *others: Fields) -> Fields:
    """Apply `fn` to the matching tensors of named tuples, leaving `None` fields alone."""
    columns = zip(first, *others, strict=True)
    rebuild: Any = type(first)
    return rebuild(*(None if column[0] is None else fn(*column) for column in columns))


def select(fields: Fields, rows: Tensor | slice | int) -> Fields:
    """These rows of every field. A mask is read once, since each reading waits for the device."""
    rows = indices_of(rows) if isinstance(rows, Tensor) and rows.dtype == torch.bool else rows
    return map_fields(lambda part: part[rows], fields)


def indices_of(mask: Tensor) -> Tensor:
    """Where `mask[B]` is true."""
    return mask.nonzero()[:, 0]


def concatenated(parts: Sequence[Fields], dim: int = 0) -> Fields:
    """`torch.cat` on every field of these named tuples."""
    return map_fields(lambda *columns: torch.cat(columns, dim), *parts)


def stacked(parts: Sequence[Fields]) -> Fields:
    """`torch.stack` on every field of these named tuples."""
    return map_fields(lambda *columns: torch.stack(columns), *parts)


def choose(mask: Tensor, chosen: Fields, other: Fields) -> Fields:
    """`torch.where` on every field of two named tuples."""
    return map_fields(
        lambda a, b: a if a is b else torch.where(align(mask, a), a, b), chosen, other
    )


def map_batch(fn: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `fn` to a tensor, or to each entry of a dict."""
    if isinstance(first, dict):
        return {name: fn(part, *(other[name] for other in others)) for name, part in first.items()}
    return fn(first, *others)


def moved(value: Any, device: torch.device | str) -> Any:
    """With every tensor on this device, however deep in tuples, lists and dicts it lies."""
    return tree_map_only(Tensor, lambda part: part.to(device), value)


def first_entry(batch: Any) -> Any:
    """One array of the batch, for its length or device."""
    return next(iter(batch.values())) if isinstance(batch, dict) else batch


def rows_of(batch: Any, index: Any) -> Any:
    """Index the first dimension of a batch."""
    return map_batch(lambda part: part[index], batch)


def split_batch(batch: Batch, size: int) -> list[Batch]:
    """Cut a batch into pieces of at most `size` points."""
    length = len(first_entry(batch))
    if length <= size:
        return [batch]
    return [rows_of(batch, slice(start, start + size)) for start in range(0, length, size)]


def join(pieces: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat` that does not copy a lone piece."""
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), dim)


def by_pieces(fn: Callable[..., Tensor], size: int, *wholes: Tensor, dim: int = 0) -> Tensor:
    """`fn` on `size` entries of dimension `dim` at a time, joined along its last dimension.

    Small results kept in a list would lie between large temporaries, and fragment the heap.
    """
    if (length := wholes[0].shape[dim]) <= size:
        return fn(*wholes)
    total = None
    for start in range(0, length, size):
        piece = fn(*(whole.narrow(dim, start, min(size, length - start)) for whole in wholes))
        total = piece.new_empty(*piece.shape[:-1], length) if total is None else total
        total[..., start : start + size] = piece
        del piece
    assert total is not None
    return total


def shown(point: Any) -> Any:
    """One point for a message, with all its digits unless it is very large."""
    return map_batch(lambda part: part.tolist() if math.prod(part.shape) <= 100 else part, point)


def columns_of(points: Batch) -> dict[str, Tensor]:
    """Each number of a point under a name such as `"z[0]"`, as `[B]`."""
    return {
        str(name) if values.ndim == 1 else f"{name}[{index}]": column
        for name, values in (points if isinstance(points, dict) else {"x": points}).items()
        for index, column in enumerate(flatten_from(values, 1).mT)
    }
