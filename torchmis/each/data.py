"""The user's rows of data, and their likelihood as a function of points and row numbers."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.bayes.described import Described, EitherKind, UnitCube, describe
from torchmis.ops import checks
from torchmis.ops.shapes import Batch, flatten_from
from torchmis.running.blackbox import BlackBox

POINT, ROW = "the point", "row of data"  # as an error shows them


def with_rows(values: Batch, rows: Tensor) -> dict[str, Tensor]:
    """A batch for `SharedModel`: the prior's values, and the number of a row for each."""
    return (values if isinstance(values, dict) else {POINT: values}) | {ROW: rows}


class Data(NamedTuple):
    """Columns of one length, and the container that they came in."""

    columns: list[Tensor]
    keys: tuple[Any, ...] | None  # of a dict
    is_tuple: bool

    @classmethod
    def of(cls, data: Any, device: torch.device | None) -> "Data":
        """From a tensor or an array, or a dict or tuple of them."""
        is_named = isinstance(data, Mapping) or hasattr(data, "columns")
        keys, is_tuple = tuple(data.keys()) if is_named else None, isinstance(data, tuple)
        given = dict(enumerate(data)) if is_tuple else {key: data[key] for key in keys or ()}
        named = {f"data[{key!r}]": part for key, part in given.items()}
        named = named if is_named or is_tuple else {"data": data}
        columns = {name: _column(name, part, device) for name, part in named.items()}
        lengths = {name: len(part) for name, part in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the columns of data must have one length, got {lengths}")
        if not any(lengths.values()):
            raise ValueError("data is empty: it needs at least one row")
        return cls(list(columns.values()), keys, is_tuple)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.columns[0])

    @property
    def row_bytes(self) -> int:
        """Of all columns."""
        return sum(part[0].numel() * part.itemsize for part in self.columns)

    def rows(self, index: Tensor | slice) -> Any:
        """In their container."""
        return _contained([part[index] for part in self.columns], self.keys, self.is_tuple)

    def has_nan(self) -> Tensor:
        """`[size]`."""
        return torch.stack([flatten_from(part.isnan(), 1).any(1) for part in self.columns]).any(0)

    def digest(self) -> str:
        """By which a checkpoint knows them."""
        found = hashlib.sha256()
        for part in self.columns:
            found.update(part.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return found.hexdigest()


def _contained(columns: list[Any], keys: tuple[Any, ...] | None, is_tuple: bool) -> Any:
    if keys is not None:
        return dict(zip(keys, columns, strict=True))
    return tuple(columns) if is_tuple else columns[0]


def _column(name: str, values: Any, device: torch.device | None) -> Tensor:
    try:
        if not isinstance(values, Tensor):
            array: Any = np.ma.asarray(values)
            array = array.astype(float).filled(np.nan) if np.ma.is_masked(array) else array.data
            values = np.array(
                array, array.dtype.newbyteorder("="), order="C"
            )  # as FITS files are not
        column = torch.as_tensor(values, device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from error
    if not column.ndim:
        raise ValueError(f"{name} must have a row for each target, got a single number")
    return column


@dataclasses.dataclass(frozen=True)
class _Unpacked:
    """A function of points and rows, as one of a dict. It can be sent to a pool's workers."""

    fn: Callable[..., Any]
    keys: tuple[Any, ...] | None
    is_tuple: bool
    is_gradient: bool = False

    def __call__(self, packed: dict[Any, Any]) -> Any:
        columns = [part for (side, _), part in packed.items() if side == "rows"]
        rows = _contained(columns, self.keys, self.is_tuple)
        points = {key: part for (side, key), part in packed.items() if side == "points"}
        found = self.fn(points.get(None, points), rows)
        return _packed(found) if self.is_gradient else found


def _packed(points: Any) -> dict[Any, Any]:
    named = points if isinstance(points, dict) else {None: points}
    return {("points", key): part for key, part in named.items()}


class SharedModel:
    """One model for all rows. It is called on a batch from `with_rows`."""

    def __init__(self, log_likelihood: Any, prior: Any) -> None:
        checks.function("log_likelihood", log_likelihood)
        if prior is None or isinstance(prior, Described):
            raise TypeError("evidence_each needs a prior of its own, as evidence takes one")
        if isinstance(log_likelihood, BlackBox) and log_likelihood.blobs:
            raise ValueError("evidence_each keeps no blobs; pass a BlackBox without them")
        self.given, self.described = log_likelihood, describe(log_likelihood, prior)
        self.cube = prior if isinstance(prior, UnitCube) else None

    def bind(self, data: Data) -> None:
        """Take these rows."""
        data = data._replace(columns=[part.detach() for part in data.columns])
        self.data, unpacked = data, _Unpacked(self.given, data.keys, data.is_tuple)
        self.fn: Callable[[Any], Any] = unpacked
        if isinstance(box := self.given, BlackBox):
            grad = box.gradient and dataclasses.replace(unpacked, fn=box.gradient, is_gradient=True)
            self.fn = BlackBox(
                dataclasses.replace(unpacked, fn=box.fn), box.vectorized, box.pool, gradient=grad
            )
            self.black_box = self.fn
        elif self.cube is not None:
            self.fn = EitherKind(unpacked, self.cube.vectorized)

    def __call__(self, packed: dict[Any, Tensor]) -> Any:
        values = {key: part for key, part in packed.items() if key != ROW}
        rows, points = packed[ROW], self.described.present(values.get(POINT, values))
        columns = {("rows", index): part[rows] for index, part in enumerate(self.data.columns)}
        return self.fn(_packed(points) | columns)
