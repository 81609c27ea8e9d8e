"""A built Stan program with its data, as functions of batches of unconstrained points."""

import ctypes
import functools
import json
import math
import weakref
import zlib
from collections import defaultdict
from collections.abc import Mapping
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmis.frontends.bridge import Bridge
from torchmis.frontends.stan.split import SWITCH
from torchmis.ops.checks import kind_of
from torchmis.ops.shapes import flatten_from
from torchmis.results.storage import PATH_TYPES

_SIGNATURES = {
    "latest_text": (c_char_p,),
    "create": (c_void_p, c_char_p),
    "destroy": (None, c_void_p),
    "names": (c_char_p, c_void_p, c_int),
    "log_density": (c_int, c_void_p, c_size_t, c_void_p, c_void_p, c_void_p),
    "constrain": (None, c_void_p, c_size_t, c_void_p, c_int, c_uint, c_void_p),
    "unconstrain": (None, c_void_p, c_size_t, c_size_t, c_void_p, c_void_p),
}
_LARGEST_DERIVED = 256  # numbers in a quantity that the samples keep
_PIECE_NUMBERS = 2**22
_TINY_SCALE = 15.0  # a logarithm, short of which no multiplier is lost in rounding
_NUDGE = 1e-3  # of a coordinate, which its value must feel


class Program:
    """`sizes` has the number of coordinates of each parameter, in their order."""

    def __init__(self, library: ctypes.CDLL, data: dict[str, Any], name: str) -> None:
        for function, (returned, *taken) in _SIGNATURES.items():
            found = getattr(library, function)
            found.restype, found.argtypes = returned, taken
        data = {SWITCH: 1} | data  # the program as written, unless its likelihood is turned off
        self.library, self.model = library, library.create(json.dumps(data).encode())
        if not self.model:
            raise ValueError(f"{name} does not suit the Stan program: {self.latest_message}")
        weakref.finalize(self, library.destroy, self.model)
        coordinates, own, every = (
            library.names(self.model, at).decode().split() for at in range(3)
        )
        self.sizes = {name: len(parts) for name, parts in _grouped(coordinates).items()}
        self.own, self.width = _columns(own), len(every)
        small = {n: at for n, at in _columns(every).items() if at.numel() <= _LARGEST_DERIVED}
        self.shown = self.own | small
        self._bridge = Bridge(
            lambda x: self._evaluate(x[0], False),
            lambda x, weights: [self._evaluate(x[0], True)[1] * weights[0][:, None]],
            [np.float64],
            piece=lambda rows: rows,
            both=lambda x: self._evaluate(x[0], True),
        )

    @property
    def latest_message(self) -> str:
        """Stan's, of its last error or rejection."""
        return self.library.latest_text().decode(errors="replace")

    def log_density(self, x: Tensor) -> Tensor:
        """At `x[B, d]`, with the Jacobian, and with a gradient."""
        return self._bridge(x)[0].masked_fill(self.has_collapsed(x.detach()), -math.inf)

    def has_collapsed(self, x: Tensor) -> Tensor:
        """`[B]`: where a tiny multiplier rounds a parameter to its offset, and so frees it."""
        is_far = (x.abs() > _TINY_SCALE).any(1)
        if not is_far.any():
            return is_far
        x, stuck = x[is_far], torch.zeros_like(is_far[is_far])
        values = self.values(x, False)
        for name in self.linear:
            moved = self.values(x + _NUDGE * self.masks[name], False)[name]
            stuck |= flatten_from(moved == values[name], 1).all(1)
        return is_far.masked_scatter(is_far, stuck)

    @functools.cached_property
    def masks(self) -> dict[str, Tensor]:
        """`[d]` for each parameter: its coordinates."""
        owners = torch.repeat_interleave(torch.tensor(list(self.sizes.values())))
        return {name: owners == index for index, name in enumerate(self.sizes)}

    @functools.cached_property
    def linear(self) -> list[str]:
        """The parameters whose values move in proportion to their coordinates."""

        def is_linear(name: str) -> bool:
            steps = torch.tensor([[0.0], [1.0], [2.0]], dtype=torch.float64) * self.masks[name]
            at = self.values(steps, derived=False).get(name)
            return at is not None and torch.allclose(at[0] + at[2], 2 * at[1], 1e-12, 1e-12)

        return list(filter(is_linear, self.sizes))

    def values(self, x: Tensor, derived: bool = True) -> dict[str, Tensor]:
        """The parameters at `x[B, d]`, and the small quantities that the program derives."""
        columns = self.shown if derived else self.own
        width = self.width if derived else sum(at.numel() for at in self.own.values())
        parts = []
        for piece in x.split(max(1, _PIECE_NUMBERS // width)):
            points, table = np.ascontiguousarray(piece.numpy()), piece.new_empty(len(piece), width)
            arguments = (points.ctypes.data, derived, zlib.crc32(points.data), table.data_ptr())
            self.library.constrain(self.model, len(points), *arguments)
            parts.append({name: table[:, at] for name, at in columns.items()})
        return {name: torch.cat([part[name] for part in parts]) for name in columns}

    def coordinates(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inverse of `values`, for those rows that meet the constraints."""
        size, width = len(next(iter(values.values()))), sum(at.numel() for at in self.own.values())
        table = torch.empty(size, width, dtype=torch.float64, device="cpu")
        for name, columns in self.own.items():
            table[:, columns] = values[name]
        x = table.new_full((size, sum(self.sizes.values())), math.nan)
        self.library.unconstrain(self.model, size, width, table.data_ptr(), x.data_ptr())
        if not len(x := x[x.isfinite().all(1)]):
            raise ValueError(f"draws do not suit the Stan program: {self.latest_message}")
        return dict(zip(self.sizes, x.split(list(self.sizes.values()), 1), strict=True))

    def _evaluate(self, x: np.ndarray, wants_grads: bool) -> list[np.ndarray]:
        x, values, grads = np.ascontiguousarray(x), np.empty(len(x)), np.zeros(x.shape)
        outputs = (values.ctypes.data, grads.ctypes.data if wants_grads else None)
        if self.library.log_density(self.model, len(x), x.ctypes.data, *outputs):
            raise ValueError(f"the Stan program failed: {self.latest_message}")
        values[~np.isfinite(values)] = -math.inf  # Stan's samplers reject these too
        return [values, grads] if wants_grads else [values]


def read_data(data: Any, name: str) -> dict[str, Any]:
    """Numbers and nested lists, from a mapping or a JSON file."""
    if isinstance(data, PATH_TYPES):
        try:
            data = json.loads(Path(data).read_bytes())
        except ValueError as error:
            raise ValueError(f"{name}: {data} is not valid JSON: {error}") from error
    if not isinstance(data, Mapping):
        raise TypeError(f"{name} must be a dict, or a JSON file of one, got {kind_of(data)}")
    return {str(key): _plain(value, f"{name}[{key!r}]") for key, value in data.items()}


def with_tuples(data: dict[str, Any], inputs: dict[str, Any]) -> dict[str, Any]:
    """With sequences written as Stan's tuples, wherever the program declares those."""

    def written(value: Any, kind: Any, dimensions: int) -> Any:
        if not (isinstance(kind, list) and isinstance(value, list)):
            return value
        if dimensions:
            return [written(part, kind, dimensions - 1) for part in value]
        parts = enumerate(zip(value, kind, strict=False), 1)
        return {str(at): written(part, of["type"], of["dimensions"]) for at, (part, of) in parts}

    known = {name: of for name, of in inputs.items() if name in data}
    return data | {
        name: written(data[name], of["type"], of["dimensions"]) for name, of in known.items()
    }


def _plain(value: Any, name: str) -> Any:
    """Whole numbers are written as such, since Stan takes an int for a real but not the reverse."""
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), math.nan)
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):  # one of Stan's tuples
        return {str(key): _plain(part, name) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(part, name) for part in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    try:
        number = float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, got {value!r}") from error
    return int(number) if number.is_integer() and abs(number) < 2**31 else number


def _grouped(names: list[str]) -> dict[str, list[tuple[list[int], int]]]:
    """From names such as `theta.2.1`: each variable's indices, with their columns."""
    found = defaultdict(list)
    for column, name in enumerate(names):
        pieces = name.replace(":", ".:").split(".")
        variable = ".".join(piece.lstrip(":") for piece in pieces if not piece.isdecimal())
        found[variable].append(([int(piece) - 1 for piece in pieces if piece.isdecimal()], column))
    return found


def _columns(names: list[str]) -> dict[str, Tensor]:
    """For each variable, its columns in its own shape."""
    found = {}
    for name, entries in _grouped(names).items():
        shape = [1 + index for index in max(entries)[0]]
        found[name] = torch.tensor([column for _, column in sorted(entries)]).view(shape)
    return found
