"""A table, wherever it came from, and the limits on its size."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from fbmco.errors import InvalidValue

HEADER_WITHIN = 100  # rows
MAX_COLUMNS = 16_384  # as in a spreadsheet

HeaderScore = Callable[[list[Any]], int]
"""How many of a row's cells are headings that were looked for."""


class Limits(NamedTuple):
    rows: int
    cells: int


RESULT_LIMITS = Limits(200_000, 3_000_000)  # each row becomes a trial, which takes some kilobytes
LIST_LIMITS = Limits(2_000_000, 20_000_000)


class NoHeader(InvalidValue):
    """No row has a heading that was looked for."""


@dataclass(frozen=True)
class Table:
    name: str
    header: list[Any]
    rows: Iterable[tuple[Any, list[Any]]]  # each with its row number or index label; a file's are read once
    delimiter: str | None = None
    native: bool = False  # whether cells are Python objects, not what a person typed
    first_row: int = 0  # the number of the row below a file's header
    sheet: str | None = None
    encoding: str = "utf-8"
    warning: str = ""  # a sentence, if the encoding was a guess or formulas lack their values

    @property
    def default_mark(self) -> str:
        return "," if self.delimiter == ";" else "."

    def usable_marks(self, marks: set[str]) -> set[str]:
        """Other columns' decimal marks. A program may have written those, so they count only if they fit the file."""
        if self.sheet and marks:  # a workbook has no usual mark for numbers that are stored as text
            return marks | {self.default_mark}
        return marks if self.default_mark in marks or self.delimiter == "\t" else set()

    def heading(self, at: int) -> str:
        return "" if self.header[at] is None else str(self.header[at]).strip()


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def width(row: list[Any]) -> int:
    """Count a row's cells up to the last non-empty one."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if not is_empty(cell)), 0)


def best_header(rows: list[list[Any]], header_score: HeaderScore | None) -> tuple[tuple[int, ...], int]:
    """Return the likeliest header's score, which starts with 0 if there is none, and its index.

    Without a `header_score` it is the first row that is as wide as most, which a title is not.
    """
    widths = list(map(width, rows))
    if header_score:
        scores = [(header_score(row), wide > 1) for row, wide in zip(rows, widths, strict=True)]
    else:
        usual = statistics.median_high([wide for wide in widths if wide] or [1])
        scores = [(wide >= usual, usual > 1) for wide in widths]
    return max(zip(scores, range(len(rows)), strict=True), key=lambda pair: pair[0], default=((0,), 0))


def below_header(name: str, rows: Iterator[list[Any]], header_score: HeaderScore | None, limits: Limits) -> Table:
    first = list(itertools.islice(rows, HEADER_WITHIN))
    score, index = best_header(first, header_score)
    if not score[0]:
        raise NoHeader(f"{name} has no header that names the parameters in its first {HEADER_WITHIN} rows.")
    header = first[index]

    def below() -> Iterator[tuple[int, list[Any]]]:
        count = cells = 0
        for number, row in enumerate(itertools.chain(first[index + 1 :], rows), index + 2):
            if row != header and width(row):
                count += 1
                cells += max(len(row), len(header))
                check_size(name, count, cells, limits)
                yield number, row

    return Table(name, header, below(), first_row=index + 2)


def check_size(name: object, rows: int, cells: int, limits: Limits) -> None:
    if rows > limits.rows:
        raise InvalidValue(f"{name} has more than the limit of {limits.rows:,} rows. Use a part of it.")
    if cells > limits.cells:
        raise InvalidValue(f"{name} has more than the limit of {limits.cells:,} cells. Drop some rows or columns.")


def check_width(name: object, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InvalidValue(f"{name} has more than the limit of {MAX_COLUMNS:,} columns. Put each trial in a row.")
