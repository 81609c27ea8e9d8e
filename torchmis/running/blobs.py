"""Keeping the extras that a `BlackBox` returns, until the samples that they belong to are known."""

from typing import Any

import numpy as np
import torch

from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of

_MOST_KEPT = 2**19
_NOISE_BITS = 8  # of a float64, which may differ when a point is decoded again


class Extras:
    """The latest extras, by the point that gave them."""

    def __init__(self) -> None:
        self._by_point: dict[bytes, Any] = {}

    def add(self, points: Any, extras: list[Any]) -> None:
        """For a NumPy batch."""
        if len(self._by_point) > _MOST_KEPT:
            self._by_point = dict(list(self._by_point.items())[-_MOST_KEPT // 2 :])
        self._by_point.update(zip(_keys(points), extras, strict=True))

    def at(self, points: Any, evaluate: Any) -> tuple[Batch, int]:
        """The extras at a NumPy batch, and for how many `evaluate` had to be called again."""
        keys = _keys(points)
        found = [self._by_point.get(key) for key in keys]
        missing = [row for row, extra in enumerate(found) if extra is None]
        for row, extra in zip(
            missing, evaluate(rows_of(points, missing)) if missing else [], strict=True
        ):
            found[row] = extra
        return map_batch(lambda *parts: torch.from_numpy(np.stack(parts)), *found), len(missing)


def numeric(extra: Any) -> Any:
    """One point's extra as an array, or a dict of them."""
    try:
        arrays = map_batch(np.array, extra)
    except ValueError:  # ragged
        arrays = np.array(None)
    if any(
        part.dtype.kind not in "biufc"
        for part in (arrays.values() if isinstance(arrays, dict) else [arrays])
    ):
        raise TypeError(
            f"with blobs=True the extra must be a number, an array or a dict of them, got {extra!r}"
        )
    return arrays


def _keys(points: Any) -> list[bytes]:
    parts, size = (
        points.values() if isinstance(points, dict) else [points],
        len(first_entry(points)),
    )
    table = np.concatenate([part.reshape(size, -1).astype(np.float64) for part in parts], 1)
    return [row.tobytes() for row in np.ascontiguousarray(table).view(np.int64) >> _NOISE_BITS]
