"""Cutting work on [replicate, point, component] triples into tiles of bounded size."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.utils.checkpoint import checkpoint

from torchmis.ops.compiling import constant_in_a_graph
from torchmis.ops.shapes import join

# A CPU wants tiles that stay in its cache; an accelerator wants few kernel launches.
_CPU_TILE = 2**20
_ACCELERATOR_TILE = 2**26
# Broadcast arithmetic holds several temporaries where the tuned kernel holds one buffer.
_TEMPORARIES = 8

_limit: ContextVar[int] = ContextVar("tile_limit", default=_ACCELERATOR_TILE)


@contextmanager
def tile_memory(num_bytes: int) -> Iterator[None]:
    """Keep every tile within `num_bytes`."""
    token = _limit.set(max(1, num_bytes // 8))
    try:
        yield
    finally:
        _limit.reset(token)


@constant_in_a_graph
def tile_elements(device: torch.device) -> int:
    """How many numbers one tile holds on this device."""
    return min(_limit.get(), _CPU_TILE if device.type == "cpu" else _ACCELERATOR_TILE)


def tile_slices(rows: Tensor, row_size: int) -> tuple[list[slice], list[slice]]:
    """Slices of the first two dimensions of `rows`, when each row takes `row_size` numbers."""
    replicates, points = rows.shape[:2]
    rows_per_tile = max(1, tile_elements(rows.device) // row_size)
    replicates_per_tile = max(1, rows_per_tile // max(1, points))
    return _slices(replicates, replicates_per_tile), _slices(points, rows_per_tile)


def recomputed(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn(*arguments)`, which a backward pass works out again, and under the same limit.

    CUDA's backward passes run on a thread of their own, which sees no `ContextVar` of this one.
    """
    context = copy_context()
    return checkpoint(lambda *at: context.copy().run(fn, *at), *arguments, use_reentrant=False)


def map_tiles(fn: Callable[[slice, slice], Tensor], rows: Tensor, row_size: int) -> Tensor:
    """Assemble `[R, N]` from `fn(replicates, points)`. Backward passes recompute each tile."""
    if is_compiling():
        if rows.shape[0] * rows.shape[1] * row_size > _graph_elements():
            raise MemoryError("a graph cannot sum over so many components within memory_budget")
        return fn(slice(None), slice(None))
    groups, parts = tile_slices(rows, row_size * _TEMPORARIES)

    def tile(group: slice, part: slice) -> Tensor:
        if torch.is_grad_enabled():
            return recomputed(fn, group, part)
        return fn(group, part)

    return join([join([tile(group, part) for part in parts], 1) for group in groups])


@constant_in_a_graph
def _graph_elements() -> int:
    return _limit.get()


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(1, length), size)]
