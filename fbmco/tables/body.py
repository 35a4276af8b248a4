"""Telling a table's data from its units, summaries and footnotes, for every reader."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.tables.cells import FAILURES, is_blank, is_mostly_numbers, is_number
from fbmco.tables.layout import folded
from fbmco.tables.table import Table, is_empty, width

SUMMARY = re.compile(
    r"((grand |sub)?totals?|averages?|avg|mean|median|sum|std\.? ?(dev)?|stdev|sd|standard deviation|(min|max)(imum)?"
    r"|mittelwert|summe|moyenne|promedio|平均[值値]?|合[计計]|평균)[.:]?( ?(±|\+/-|\(|of |value).*)?"
)
# These are summaries only below another, as N and Se are elements too.
_FURTHER = re.compile(
    r"%? ?(sem?|s\.e\.(m\.)?|std\.? ?err(or)?|standard error|cv|rsd|n|count|var(iance)?|range) ?(\(?%\)?)?"
)
_AGGREGATION = re.compile(r"(?i:m(in|ax)(imum)?)|mean|sum|median|avg|average")  # which may be a choice, as of pooling
SUMMARY_OR_CHOICE = "a summary, or a choice that is named like one"
_SAMPLE = 200  # rows that show what a column holds

IsValue = Callable[[int, Any], bool]
"""Whether a cell is one of the values that its column, given by index, may hold."""


def padded_rows(table: Table) -> list[tuple[Any, list[Any]]]:
    return [(label, row + [None] * (len(table.header) - len(row))) for label, row in table.rows]


def data_rows(table: Table) -> list[tuple[Any, list[Any]]]:
    rows = padded_rows(table)
    others = other_rows((row for _, row in rows), len(table.header))
    return [pair for place, pair in enumerate(rows) if place not in others]


def is_overlong(table: Table, row: list[Any]) -> bool:
    return bool(table.delimiter) and not all(map(is_blank, row[len(table.header) :]))


def check_not_overlong(table: Table, label: Any, row: list[Any]) -> None:
    if is_overlong(table, row):
        raise InvalidValue(f"{table.name}, row {label} has more cells than the header. Look for a decimal comma.")


def other_rows(rows: Iterable[list[Any]], columns: int) -> dict[int, str]:
    """Say what each row is that holds no data, by its position, where no study says what the columns hold."""
    rows = iter(rows)
    top = [(row + [None] * columns)[:columns] for row in itertools.islice(rows, _SAMPLE)]
    by_column = list(zip(*top, strict=True))
    numeric = [at for at, cells in enumerate(by_column) if is_mostly_numbers(cells)]
    counts = [Counter(map(str, cells)) for cells in by_column]

    def recurs(at: int, cell: Any) -> bool:
        return not is_blank(cell) and counts[at][str(cell)] > 1

    found: dict[int, str] = {}
    words = {}
    last_of_data = -1
    for place, row in enumerate(itertools.chain(top, rows)):
        at, cell = _first_filled(row)
        if _is_summary_word(cell, place - 1 in words):
            words[place] = at, cell
        elif width(row) == 1 and columns > 2 - (0 in numeric) and not (_is_reading(cell) or recurs(0, cell)):
            found[place] = "a footnote"
        else:
            last_of_data = place
    # In the midst of a column of text, "mean" and "max" are choices. They are then so at its end too.
    possible = {
        place for place, (at, cell) in words.items() if at not in numeric and _AGGREGATION.fullmatch(cell.strip())
    }
    has_choices = {words[place][0] for place in possible if place < last_of_data}
    for place, (at, cell) in _rare(words, max([last_of_data, *words]) + 1).items():
        if not (place in possible and at in has_choices and (place < last_of_data or cell.islower())):
            found[place] = SUMMARY_OR_CHOICE if place in possible and cell.islower() else "a summary of other rows"
    if columns > 1 and len(top) > 1 and (has_units(top[0], numeric, recurs) or all(map(is_blank, top[0]))):
        found[0] = "units"
    return found


def summary_rows(rows: list[list[Any]], is_value: IsValue) -> set[int]:
    """Find the rows that begin with a word such as "Average"."""
    words: dict[int, tuple[int, Any]] = {}
    for place, first in enumerate(map(_first_filled, rows)):
        if _is_summary_word(first[1], place - 1 in words and not is_value(*words[place - 1])):
            words[place] = first
    return {place for place, first in _rare(words, len(rows)).items() if not is_value(*first)}


def has_units(row: list[Any], of_numbers: Collection[int], is_value: IsValue) -> bool:
    """Detect a units row: no number and no choice, only words such as "°C"."""
    has_word = any(not is_blank(row[at]) and folded(row[at]) not in FAILURES for at in of_numbers)
    is_data = any(is_number(cell) if at in of_numbers else is_value(at, cell) for at, cell in enumerate(row))
    return has_word and not is_data


def _first_filled(row: list[Any]) -> tuple[int, Any]:
    return next(((at, cell) for at, cell in enumerate(row) if not is_empty(cell)), (0, ""))


def _is_summary_word(cell: Any, is_below_one: bool) -> bool:
    text = folded(cell[:30]) if isinstance(cell, str) and not cell[:1].isdigit() else ""
    return bool(SUMMARY.fullmatch(text) or (is_below_one and _FURTHER.fullmatch(text)))


def _is_reading(cell: Any) -> bool:
    return not isinstance(cell, str) or is_number(cell) or is_blank(cell) or folded(cell) in FAILURES


def _rare(words: dict[int, tuple[int, Any]], rows: int) -> dict[int, tuple[int, Any]]:
    """Leave out the words that are common enough to be choices, as "mean" and "max" are of pooling."""
    counts = Counter(words.values())
    return {place: word for place, word in words.items() if counts[word] <= max(rows / 10, 1)}
