"""Merged cells of a worksheet, whose value the file has in the first cell alone."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from fbmco.tables.cells import is_number
from fbmco.tables.table import HEADER_WITHIN, Table, is_empty

Range = tuple[int, int, int, int]
"""The first column, first row, last column and last row, each counted from 1."""


def with_one_header(rows: Iterator[list[Any]], ranges: Sequence[Range]) -> Iterator[list[Any]]:
    """Join a header of two rows, in which some headings span both and others are grouped under a title."""
    first = list(itertools.islice(rows, HEADER_WITHIN))
    for top in sorted({top for _, top, _, bottom in ranges if top + 1 == bottom <= len(first)}):
        grouped = {at for left, row, right, end in ranges if row == end == top for at in range(left - 1, right)}
        pairs = list(itertools.zip_longest(first[top - 1], first[top]))
        has_headings = grouped and all(at < len(pairs) and not is_empty(pairs[at][1]) for at in grouped)
        if has_headings and not any(map(is_number, first[top - 1] + first[top])):
            first[top - 1], first[top] = [], [_heading(*pair, at in grouped) for at, pair in enumerate(pairs)]
            break
    return itertools.chain(first, rows)


def filled(table: Table, ranges: Sequence[Range]) -> Iterator[tuple[int, list[Any]]]:
    """Give every cell of a merged range its value.

    Ranges that start in or above the header are layout, and so is one that is alone in its row, as a subheading is.
    """
    starting = defaultdict(list)
    for left, top, right, bottom in ranges:
        starting[top].append((left - 1, min(right, len(table.header)), bottom))
    active: list[tuple[int, int, int, Any]] = []
    for number, row in table.rows:
        active = [each for each in active if each[2] >= number]
        active += [(*each, row[each[0]]) for each in starting.get(number, ()) if each[0] < len(row)]
        is_alone = len(active) == 1 and sum(not is_empty(cell) for cell in row) == 1 and number in starting
        for start, end, _, value in () if is_alone else active:
            row += [None] * (end - len(row))
            row[start:end] = [value] * (end - start)
        yield number, row


def _heading(upper: Any, lower: Any, is_grouped: bool) -> Any:
    if is_grouped or is_empty(upper):
        return lower
    return upper if is_empty(lower) else f"{upper} ({str(lower).strip('()[] ')})"  # as the lower cell is a unit
