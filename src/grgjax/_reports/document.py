"""Paragraphs and tables, as aligned text and as HTML."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np

WIDTH = 100
Cell = str | int | float


class Column(NamedTuple):
    heading: str
    cells: Sequence[Cell] | np.ndarray

    @property
    def side(self) -> str:
        return "left" if isinstance(self.cells[0], str) else "right"


@dataclass(frozen=True)
class Table:
    """The rows `shown` of these columns."""

    columns: list[Column]
    shown: Sequence[int]

    def rows(self) -> list[list[str]]:
        body = [[text(column.cells[i]) for column in self.columns] for i in self.shown]
        return [[column.heading for column in self.columns], *body]

    def omitted(self) -> list[str]:
        count = len(self.columns[0].cells) - len(self.shown)
        return [f"{count:,} more not shown; pass max_rows=None for all."] if count else []

    def as_text(self) -> str:
        rows = self.rows()
        widths = [max(map(_width, cells)) for cells in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        sides = [column.side for column in self.columns]
        lines = ["  ".join(map(_pad, row, widths, sides)).rstrip() for row in rows]
        return "\n".join([*lines, *self.omitted()])

    def as_html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            cells = (
                f'<{tag} style="text-align: {column.side}">{escape(cell)}</{tag}>'
                for column, cell in zip(self.columns, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, *rows = self.rows()
        body = "\n".join(line("td", row) for row in rows)
        table = f"<table><thead>{line('th', head)}</thead><tbody>\n{body}\n</tbody></table>"
        return "\n".join([table, *map(_paragraph, self.omitted())])


@dataclass(frozen=True, repr=False)
class Report:
    """Aligned text when printed, and tables in a notebook."""

    _parts: Sequence[str | Table]

    def __repr__(self) -> str:
        return "\n\n".join(p.as_text() if isinstance(p, Table) else _wrap(p) for p in self._parts)

    def _repr_html_(self) -> str:
        parts = (p.as_html() if isinstance(p, Table) else _paragraph(p) for p in self._parts)
        return "<div>\n" + "\n".join(parts) + "\n</div>"


def table(columns: list[Column], max_rows: int | None, urgency: np.ndarray | None = None) -> Table:
    """A table of the most urgent rows, or else the first, in their own order."""
    urgency = np.zeros(len(columns[0].cells)) if urgency is None else urgency
    return Table(columns, sorted(np.argsort(-urgency, kind="stable")[:max_rows].tolist()))


def text(cell: Cell, digits: int = 6) -> str:
    if isinstance(cell, str):
        return cell
    return str(cell) if isinstance(cell, int | np.integer) else f"{cell + 0.0:.{digits}g}"


def listing(cells: Sequence[Cell] | np.ndarray, most: int | None, digits: int = 4) -> str:
    shown = [text(cell, digits) for cell in cells[:most]]
    return ", ".join(shown + [f"+{len(cells) - len(shown)} more"] * (len(cells) > len(shown)))


def _paragraph(lines: str) -> str:
    return "<p>" + escape(lines).replace("\n", "<br>") + "</p>"


def _wrap(lines: str) -> str:
    return "\n".join(fill(line, WIDTH, break_on_hyphens=False) for line in lines.splitlines())


def _width(cell: str) -> int:
    """In a terminal, where a Chinese character takes two places and an accent none."""
    wide = lambda c: unicodedata.east_asian_width(c) in "WF"
    return sum(0 if unicodedata.combining(c) else 1 + wide(c) for c in cell)


def _pad(cell: str, width: int, side: str) -> str:
    space = " " * (width - _width(cell))
    return cell + space if side == "left" else space + cell
