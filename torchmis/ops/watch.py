"""Catching NaN and +inf from users' functions without waiting for the device at every call."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchmis.ops.devices import is_on_host
from torchmis.ops.shapes import Batch, map_batch, shown

_Worst = dict[str, tuple[Tensor, Batch, str]]

_worst: ContextVar[_Worst | None] = ContextVar("worst_values", default=None)


@contextmanager
def watching() -> Iterator[None]:
    """Raise, on leaving, if `watch_values` saw NaN or +inf inside."""
    worst: _Worst = {}
    token = _worst.set(worst)
    try:
        yield
    finally:
        _worst.reset(token)
    for name, record in worst.items():
        _raise_if_bad(name, *record)


def watch_values(name: str, values: Tensor, x: Batch, advice: str = "") -> Tensor:
    """Return the largest of `values[B]`, NaN being largest of all, and remember its point."""
    if is_on_host(values) and float(largest := values.detach().max()) < math.inf:
        return largest
    worst = _worst.get()
    largest, index = values.detach().max(0)
    point = map_batch(lambda part: part.detach().index_select(0, index[None])[0], x)
    if worst is None:
        _raise_if_bad(name, largest, point, advice)
    elif name not in worst:
        worst[name] = (largest, point, advice)
    else:
        old_value, old_point, _ = worst[name]
        fine = old_value < math.inf
        point = map_batch(lambda new, old: torch.where(fine, new, old), point, old_point)
        worst[name] = (torch.where(fine, largest, old_value), point, advice)
    return largest


def _raise_if_bad(name: str, value: Tensor, point: Any, advice: str) -> None:
    if value < math.inf:
        return
    kind, advice = ("NaN", advice) if value.isnan() else ("+inf", "")
    raise ValueError(
        f"{name} returned {kind} at x = {shown(point)}. A log-density must be finite or -inf. "
        f"{advice}".strip()
    )
