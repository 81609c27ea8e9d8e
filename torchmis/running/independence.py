"""Refusing a function whose value at a point depends on the rest of the batch."""

from collections.abc import Callable

import torch
from torch import Tensor

TRIED_ROWS = 16
"""Of a batch that is drawn for the test."""

_ROWS = 3  # that are evaluated again, alone
# What a solver that shares its steps among the points may change: in itself, and relatively.
_NOISE, _RELATIVE_NOISE = 0.1, 1e-3


def require_independent_rows(name: str, alone: Callable[[slice], Tensor], values: Tensor) -> None:
    """`values` come from one batch, and `alone` evaluates some of its rows as another."""
    rows = slice(min(_ROWS, len(values) - 1))
    if len(values) < 2 or not _differ(again := alone(rows), values[rows]).any():
        return
    if not torch.equal(again, alone(rows)):  # it is random, which is allowed
        return
    row = int(_differ(again, values[rows]).byte().argmax())
    raise ValueError(
        f"{name} gives one point {values[row]:.4g} in one batch and {again[row]:.4g} in another, "
        "but each point must be on its own. Put any network in eval() mode, and give every sum or "
        "mean its dimension"
    )


def _differ(first: Tensor, second: Tensor) -> Tensor:
    gaps = (first - second).abs()
    return (gaps > _NOISE + _RELATIVE_NOISE * first.abs()) & gaps.isfinite()
