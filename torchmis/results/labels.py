"""The labels along a dimension, in a form that a file can hold without any code."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np


def labels_of(values: Sequence[Any]) -> np.ndarray:
    """Numbers and dates as such, and anything else as text."""
    if all(isinstance(value, datetime.date) and not _has_zone(value) for value in values):
        return np.array(values, dtype="datetime64[ns]")
    if all(
        isinstance(value, int | float | np.number | np.bool | np.datetime64) for value in values
    ):
        return np.array(values)
    return np.array([str(value) for value in values])


def packed(labels: np.ndarray) -> tuple[list[Any], str]:
    """As plain values, and the name of their dtype."""
    timed = labels.dtype.kind in "mM"
    return (labels.astype(np.int64) if timed else labels).tolist(), labels.dtype.str


def unpacked(values: list[Any], dtype: str) -> np.ndarray:
    """The reverse."""
    return np.array(values, dtype=dtype)


def _has_zone(value: datetime.date) -> bool:
    return getattr(value, "tzinfo", None) is not None
