"""Posterior draws from other tools, as arrays by name with their layout."""

import io
import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchmis.ops.extras import optional_import

_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iteration)|Unnamed: \d+|")
_COMMENT = re.compile(r'[" ]*#(?![A-Z/0]+[!?,;\t])|sep=.$|```')  # but not an error such as #DIV/0!
_INDEXED = re.compile(r"(.+?)(?:\[([\d, ]+)\]|\.(\d+(?:\.\d+)*))")


def from_other_tools(draws: Any) -> tuple[Any, str | None]:
    """An array or a dict of them, and its layout if the tool's own form fixes that."""
    if hasattr(draws, "posterior") or hasattr(draws, "data_vars"):  # ArviZ, or xarray
        variables = getattr(draws, "posterior", draws).data_vars
        return {
            str(name): values.transpose("chain", "draw", ...).values
            for name, values in variables.items()
        }, "chain,draw"
    if hasattr(draws, "get_chain"):
        return _from_emcee(draws), "draw,chain"
    if hasattr(draws, "columns") and hasattr(draws, "to_numpy"):
        return _from_frame(draws), "draw"
    paths = draws if isinstance(draws, list | tuple) else [draws]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        pandas = optional_import("pandas", extra="arviz")
        frames = [_read_csv(pandas, Path(path)) for path in paths]
        if len({tuple(frame.columns) for frame in frames}) > 1:
            raise ValueError("the files of draws must all have the same columns")
        return _from_frame(pandas.concat(frames)), "draw"
    return draws, None


def _from_emcee(sampler: Any) -> Any:
    """The second half of every walker's chain, by name if the parameters have names."""
    chain = sampler.get_chain(discard=sampler.iteration // 2)
    names = getattr(sampler, "parameter_names", None)
    if not isinstance(names, Mapping):
        return chain
    return {name: chain[..., columns] for name, columns in names.items()}


def _read_csv(pandas: Any, path: Path) -> Any:
    data = path.read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        lines = data.decode(encoding).splitlines()
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not text in UTF-8; save it in that encoding") from error
    rows = [
        (number, line)
        for number, line in enumerate(lines)
        if line.strip() and not _COMMENT.match(line)
    ]
    # With save_warmup, Stan puts the draws of the warm-up before this comment.
    adapted = max(
        (n for n, line in enumerate(lines) if line.startswith("# Adaptation terminated")),
        default=-1,
    )
    kept = [line for _, line in rows[:1]] + [line for number, line in rows[1:] if number > adapted]
    if len(kept) < 2:
        raise ValueError(f"{path} must hold a header and rows of draws, but has {len(kept)} lines")
    separator = max(",;\t", key=kept[0].count)
    if separator not in kept[0] and re.search("[,;\t]", kept[-1]):
        raise ValueError(f"the first line of {path} must name the columns, but it is {kept[0]!r}")
    options = {"sep": separator, "decimal": "," if separator == ";" and "," in kept[1] else "."}
    try:
        frame = pandas.read_csv(
            io.StringIO("\n".join(kept)),
            **options,
            skipinitialspace=True,
            index_col=False,
        )
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as CSV: {error}") from error
    frame = frame.dropna(how="all").rename(columns=str.strip)
    if any(re.fullmatch(r"[-+]?\d*\.\d+(e[-+]?\d+)?", name) for name in frame.columns):
        raise ValueError(f"the first line of {path} must name the columns, but it holds numbers")
    cells = frame.head(1).astype(str).stack().str.replace(",", ".")
    if len(cells) and pandas.to_numeric(cells, errors="coerce").isna().all():
        raise ValueError(
            f"{path} must have one line of names and then numbers, but {list(frame.columns)[:5]} "
            f"is followed by {list(cells)[:5]}. Remove any title, units or second header"
        )
    return frame


def _from_frame(frame: Any) -> dict[str, np.ndarray]:
    """Columns such as `theta.1` or `theta[1,2]` become one array."""
    groups: dict[str, dict[tuple[int, ...], np.ndarray]] = defaultdict(dict)
    for position, column in enumerate(map(str, frame.columns)):
        if _BOOKKEEPING.fullmatch(column):
            continue
        match = _INDEXED.fullmatch(column)
        index = tuple(map(int, re.findall(r"\d+", match[2] or match[3]))) if match else ()
        if index in groups[name := match[1] if match else column]:
            raise ValueError(f"draws has two columns named {column!r}")
        groups[name][index] = frame.iloc[:, position].to_numpy()
    return {name: _stacked(name, columns) for name, columns in groups.items()}


def _stacked(name: str, columns: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
    shape = tuple(len(set(axis)) for axis in zip(*columns, strict=False))
    if len(set(map(len, columns))) > 1 or math.prod(shape) != len(columns):
        raise ValueError(
            f"the columns of {name!r} do not fill an array: one is missing or repeated"
        )
    return np.stack([columns[index] for index in sorted(columns)], 1).reshape(-1, *shape)
