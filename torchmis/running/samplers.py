"""Posterior draws from other tools, as arrays by name with their layout."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.ops.text import read_text
from torchmis.proposals.smoothing import checked_draws
from torchmis.running.tables import Cells, read_table

_BOOKKEEPING = re.compile(r".*__|Unnamed: \d+|")
_COUNTERS = re.compile(r"\.?(chain|draw|iteration)")  # which may also name parameters
_COSMOLOGY = re.compile(r"weight|minuslog(post|prior).*|chi2(__.*)?|.*\*")  # of Cobaya and GetDist
_INDEXED = re.compile(r"(.+?)(?:\[([\d, ]+)\]|\.(\d+(?:\.\d+)*))")
_NUMBER = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*")
_MOST_COPIES = 4  # of a weighted draw, on average


class Read(NamedTuple):
    """An array or a dict of them, its layout if the tool's own form fixes that, and notes."""

    draws: Any
    layout: str | None
    notes: tuple[str, ...] = ()


def from_other_tools(draws: Any) -> Read:
    """Anything that is not another tool's is left as it is."""
    if hasattr(draws, "columns") and hasattr(draws, "to_numpy"):
        names = [*map(str, draws.columns)]
        if len(set(names)) < len(names):
            raise ValueError(f"draws has two columns named {max(names, key=names.count)!r}")
        return _from_tables(
            [Cells({name: draws.iloc[:, at].to_numpy() for at, name in enumerate(names)}, [])]
        )
    if hasattr(draws, "posterior") or hasattr(draws, "data_vars"):  # ArviZ, or xarray
        data = getattr(draws, "posterior", draws)
        leading = (
            ("sample",) if "sample" in data.dims and "draw" not in data.dims else ("chain", "draw")
        )
        arrays = {
            str(name): part.transpose(*leading, ...).values for name, part in data.data_vars.items()
        }
        return Read(arrays, "draw" if len(leading) == 1 else "chain,draw")
    if hasattr(draws, "get_chain"):
        return Read(_from_emcee(draws), "draw,chain")
    paths = draws if isinstance(draws, list | tuple) else [draws]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return _from_tables([read_table(Path(path), _getdist_names(Path(path))) for path in paths])
    return Read(draws, None)


def as_numbers(name: str, values: Any) -> Tensor:
    """One entry of the draws, checked."""
    try:
        if not isinstance(values, Tensor):
            values = torch.tensor(
                np.array(values, dtype=getattr(values, "dtype", np.float64)), device="cpu"
            )
    except (TypeError, ValueError) as error:
        cells = np.array(values, dtype=object).flat
        odd = next((cell for cell in cells if not _NUMBER.fullmatch(str(cell))), values)
        raise TypeError(
            f"draws must be arrays of numbers, but {name!r} holds {odd!r:.60}. Mend that, or leave "
            "it out with variables="
        ) from error
    try:
        return checked_draws(values)
    except ValueError as error:
        raise ValueError(f"{error} in {name!r}") from error


def _from_emcee(sampler: Any) -> Any:
    """The second half of every walker's chain, by name if the parameters have names."""
    chain = sampler.get_chain(discard=sampler.iteration // 2)
    names = getattr(sampler, "parameter_names", None)
    if not isinstance(names, Mapping):
        return chain
    return {name: chain[..., columns] for name, columns in names.items()}


def _getdist_names(path: Path) -> list[str] | None:
    """GetDist keeps those of `root_1.txt` in `root.paramnames`."""
    listed = path.with_name(re.sub(r"[._]\d+$", "", path.stem) + ".paramnames")
    if not listed.is_file():
        return None
    lines = read_text(listed).splitlines()
    return ["weight", "minuslogpost", *(line.split()[0] for line in lines if line.strip())]


def _from_tables(tables: list[Cells]) -> Read:
    if len({tuple(table.columns) for table in tables}) > 1:
        raise ValueError("the files of draws must all have the same columns")
    columns = {
        name: np.concatenate([one.columns[name] for one in tables]) for name in tables[0].columns
    }
    notes, is_weighted = (
        [note for table in tables for note in table.notes],
        {"weight", "minuslogpost"} <= set(columns),
    )
    rows = _by_weight(columns["weight"]) if is_weighted else slice(None)
    ignored = [
        name
        for name, column in columns.items()
        if (is_weighted and _COSMOLOGY.fullmatch(name)) or _is_text(column)
    ]
    if named := [name for name in ignored if name and not (is_weighted and name == "weight")]:
        notes.append(
            f"These columns are no parameters, and were ignored: {', '.join(map(repr, named))}."
        )
    groups: dict[str, dict[tuple[int, ...], np.ndarray]] = defaultdict(dict)
    for column in columns:
        if column in ignored or _BOOKKEEPING.fullmatch(column) or _counts(column, columns[column]):
            continue
        # Columns such as `theta.1` or `theta[1,2]` become one array.
        match = _INDEXED.fullmatch(column)
        index = tuple(map(int, re.findall(r"\d+", match[2] or match[3]))) if match else ()
        if index in groups[name := match[1] if match else column]:
            raise ValueError(f"draws has two columns named {column!r}")
        groups[name][index] = columns[column][rows]
    return Read(
        {name: _stacked(name, parts) for name, parts in groups.items()}, "draw", tuple(notes)
    )


def _counts(name: str, column: np.ndarray) -> bool:
    return bool(_COUNTERS.fullmatch(name)) and (column.dtype.kind != "f" or not (column % 1).any())


def _is_text(column: np.ndarray) -> bool:
    """One that only has a few words among its numbers is a fault, which is reported later."""
    words = [
        isinstance(cell, str) and not re.fullmatch(r"[-+\d.eE]+", cell) for cell in column[:99]
    ]
    return 2 * sum(words) > len(words)


def _by_weight(weights: np.ndarray) -> np.ndarray:
    """Rows, each repeated in proportion to its weight."""
    if (
        weights.dtype.kind not in "fiu"
        or not (np.isfinite(weights) & (weights >= 0)).all()
        or not weights.any()
    ):
        raise ValueError("the column 'weight' must hold finite numbers from 0 up, not all 0")
    size = _MOST_COPIES * len(weights)
    return np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(size) + 0.5) / size)


def _stacked(name: str, columns: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
    shape = tuple(len(set(axis)) for axis in zip(*columns, strict=False))
    if len(set(map(len, columns))) > 1 or math.prod(shape) != len(columns):
        raise ValueError(
            f"the columns of {name!r} do not fill an array: one is missing or repeated"
        )
    return np.stack([columns[index] for index in sorted(columns)], 1).reshape(-1, *shape)
