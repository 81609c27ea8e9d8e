"""Tables of numbers as people and programs save them: CSV files, and text in columns."""

import contextlib
import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchmis.ops.text import read_text

_SEPARATORS = (";", "\t", ",", "|", " ")
_SAMPLED_LINES = 200
_COMMENT = re.compile(r'[" ]*#(?![A-Z/0]+[!?,;\t])|sep=.$|```')  # but not an error such as #DIV/0!
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf|nan)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([,. '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")  # with both marks
_FORTRAN = re.compile(r"([-+]?\d*\.\d+)(?:[dD]([-+]?\d+)|([-+]\d{3}))")  # 1.0D+00, 0.3182-140
_AS_IN_ACCOUNTS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_UNIT = re.compile(
    r"[(\[].*|.*[/%°].*|-+|[a-zµ]{1,2}|days?|deg|rad|units?|none|n/?a", re.IGNORECASE
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " "})


class Cells(NamedTuple):
    """Columns of floats, or of strings if they hold no numbers, and what was left out."""

    columns: dict[str, np.ndarray]
    notes: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path, names: list[str] | None = None) -> Cells:
    """`names` are those of the columns, for a file that may have no header."""
    lines = read_text(path).translate(_SIGNS).splitlines()
    warm_up = _warm_up(lines)
    kept = [
        (n, line) for n, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)
    ]
    separator = max(_SEPARATORS, key=lambda one: _regularity([line for _, line in kept], one))
    rows = [_Row(n, _cells(line, separator)) for n, line in kept]
    rows = [row for row in rows if any(row.cells)]
    counts = [_count_numbers(row.cells, separator) for row in rows]
    usual = Counter(count for count in counts if count).most_common(1)
    if not usual:
        raise ValueError(f"{path} must hold a header and rows of numbers, but has no numbers")
    numeric = [
        at for at, count in enumerate(counts) if count and _is_data(rows[at], count, usual[0][0])
    ]
    above, body, below = (
        rows[: numeric[0]],
        rows[numeric[0] : numeric[-1] + 1],
        rows[numeric[-1] + 1 :],
    )
    width = max(len(row.cells) for row in body)
    if not above and names is None:  # Cobaya and NumPy write the names as a comment
        remarks = (
            _Row(n, _cells(line.lstrip(" #"), separator))
            for n, line in enumerate(lines[: body[0].line - 1], 1)
        )
        above = [row for row in remarks if len(row.cells) == width][-1:]
    header = _header(path, above, width) if names is None or above else _Row(0, names)
    body = [row for row in body if row.line not in warm_up and row.cells != header.cells]
    notes = [
        f"Line {row.line} of {path.name} was skipped: {' '.join(filter(None, row.cells))[:60]!r}."
        for row in (*above, *below)
        if row is not header
    ]
    return Cells(_columns(path, header.cells, body, separator), notes)


def _warm_up(lines: list[str]) -> set[int]:
    """With save_warmup, each chain of Stan has those draws between its header and a comment."""
    found, header = set[int](), 0
    for number, line in enumerate(lines, 1):
        if line.startswith("# Adaptation terminated"):
            found.update(range(header, number))
        header = number if "lp__" in line and not line.startswith("#") else header
    return found


def _cells(line: str, separator: str) -> list[str]:
    """Without the empty ones at the end."""
    line = " ".join(line.split()) if separator == " " else line
    cells = line.split(separator)
    if '"' in line:
        # A wrong guess at the separator can make one field of a very long line.
        with contextlib.suppress(csv.Error):
            (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _regularity(lines: list[str], separator: str) -> tuple[bool, bool, bool]:
    """Whether it sets any number apart, parts most lines, and leaves no two numbers together."""
    rows = [_cells(line, separator) for line in lines[:_SAMPLED_LINES]]
    numbers = sum(_is_number(cell, separator) for row in rows for cell in row)
    joined = sum(any(_are_several(cell, separator) for cell in row) for row in rows)
    return numbers > 0, sum(len(row) > 1 for row in rows) > len(rows) / 2, joined < len(rows) / 2


def _are_several(cell: str, separator: str) -> bool:
    parts = cell.split()
    are_numbers = len(parts) > 1 and all(map(_NUMBER.fullmatch, parts))
    return are_numbers and not _is_number(cell, separator)


def _count_numbers(cells: list[str], separator: str) -> int:
    if _floats(cells) is not None:
        return len(cells)
    return sum(_is_number(cell, separator) for cell in cells)


def _floats(cells: list[str]) -> list[float] | None:
    """If all are written as Python writes them, which is by far the quickest to read."""
    try:
        return None if "_" in "".join(cells) else list(map(float, cells))
    except ValueError:
        return None


def _is_number(cell: str, separator: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_pointed(cell, separator)))


def _pointed(cell: str, separator: str) -> str:
    """As Python writes it. A comma is a decimal one only where it cannot part the columns."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if negative := _AS_IN_ACCOUNTS.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    if fortran := _FORTRAN.fullmatch(cell):
        return f"{fortran[1]}e{fortran[2] or fortran[3]}"
    if grouped := _GROUPED.fullmatch(cell):
        return cell.replace(grouped[1], "").replace(",", ".")
    return cell.replace(",", ".") if separator in ";\t" else cell


def _is_data(row: _Row, count: int, usual: int) -> bool:
    """A title may hold a year, and a header may number its columns."""
    is_numbering = row.line == 1 and [*filter(None, row.cells)] == [*map(str, range(count))]
    return 2 * count > usual and not (is_numbering and count > 1)


def _header(path: Path, above: list[_Row], width: int) -> _Row:
    """The last full line of names that is not one of units."""
    full = [row for row in above if len(row.cells) >= width and all(row.cells[1:])]
    full = [row for row in full if len(set(row.cells)) == len(row.cells)] or full
    if not full:
        raise ValueError(f"a line of {path} must name all {width} columns, above the numbers")
    while len(full) > 1 and 2 * sum(bool(_UNIT.fullmatch(c)) for c in full[-1].cells) > width:
        full.pop()
    return full[-1]


def _columns(
    path: Path, names: list[str], body: list[_Row], separator: str
) -> dict[str, np.ndarray]:
    columns = {}
    for index, name in enumerate(names):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in body]
        if name in columns and name:
            raise ValueError(f"{path} has two columns named {name!r}")
        if (values := _floats(cells)) is not None:
            columns[name] = np.array(values)
            continue
        odd = [at for at, cell in enumerate(cells) if not _is_number(cell, separator)]
        if 2 * len(odd) > len(cells):
            columns[name] = np.array(cells)
        elif odd:
            raise ValueError(
                f"line {body[odd[0]].line} of {path} has {cells[odd[0]]!r} for {name!r}, where a "
                "number belongs"
            )
        else:
            columns[name] = np.array([_pointed(cell, separator) for cell in cells], dtype=float)
    return columns
