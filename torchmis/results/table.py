"""A small table that prints well and shows in a notebook."""

import html
from collections.abc import Iterator, Mapping
from typing import Any


class Table(Mapping[str, dict[str, Any]]):
    """Rows by name, each a dict from columns to values: `table["theta[0]"]["mean"]`."""

    def __init__(
        self, rows: dict[str, dict[str, Any]], formats: dict[str, str], notes: tuple[str, ...] = ()
    ) -> None:
        self._rows, self._formats, self.notes = rows, formats, notes

    def __getitem__(self, name: str) -> dict[str, Any]:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        cells = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
        ]
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        lines = ["".join(f"<th>{cell}</th>" for cell in header)]
        lines += [
            f"<th>{name}</th>" + "".join(f"<td>{cell}</td>" for cell in rest)
            for name, *rest in rows
        ]
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + f"</table>{notes}"

    def _cells(self) -> list[list[str]]:
        return [["", *self._formats]] + [
            [str(name), *(format(row[column], style) for column, style in self._formats.items())]
            for name, row in self._rows.items()
        ]
