"""One column of numbers from a table, such as the measurements that a simulator should match."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import replace
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.problem.calibration import LONGEST_ARRAY
from fbmco.tables.cells import NumberReader, is_blank
from fbmco.tables.layout import folded
from fbmco.tables.reading import read_table
from fbmco.tables.rows import padded_rows
from fbmco.tables.table import LIST_LIMITS, NoHeader, Table


def read_column(path: str, heading: str) -> list[float]:
    """Read a column. Empty cells are NaN; empty rows are too in a one-column table, and are otherwise skipped."""
    try:
        table = read_table(path, lambda row: list(map(folded, row)).count(folded(heading)), limits=LIST_LIMITS)
    except NoHeader:
        raise InvalidValue(f'{path} has no column "{heading}". Give the heading above the numbers.') from None
    places = [at for at, cell in enumerate(table.header) if folded(cell) == folded(heading)]
    if len(places) > 1:
        raise InvalidValue(f'{table.name} has {len(places)} columns named "{heading}". Rename all but one.')
    rows = list(itertools.islice(table.rows, 2 * LONGEST_ARRAY))  # with room for remarks
    if len(rows) == 2 * LONGEST_ARRAY:
        raise InvalidValue(f"{table.name} has more than the limit of {LONGEST_ARRAY:,} values. Use a part of it.")
    cells = _cells(replace(table, rows=rows), places[0])
    read = NumberReader.of(cells.values(), table.default_mark, None)
    numbers = []
    for label, cell in cells.items():
        try:
            numbers.append(math.nan if is_blank(cell) or folded(cell) == "nan" else read(cell))
        except InvalidValue as error:
            raise InvalidValue(f'{table.name}, row {label}, column "{heading}": {error}') from None
    return numbers


def _cells(table: Table, at: int) -> dict[int, Any]:
    rows = dict(padded_rows(table))
    if sum(not is_blank(cell) for cell in table.header) == 1 and rows:
        # Without a second column nothing shows the delimiter, and a decimal comma may have been taken for it.
        cells = {label: row[at] for label, row in rows.items()}
        if table.delimiter == ",":
            cells = {label: ",".join(cell or "" for cell in row[at:]).rstrip(",") for label, row in rows.items()}
        return {label: cells.get(label) for label in range(table.first_row, max(rows) + 1)}
    for label, row in rows.items():
        if table.delimiter and not all(map(is_blank, row[len(table.header) :])):
            raise InvalidValue(f"{table.name}, row {label} has more cells than the header. Look for a decimal comma.")
    # Among rows of several numbers, one without any is a remark, or holds the units.
    counts = {label: sum(map(_is_numeric, row)) for label, row in rows.items()}
    if all(counts[label] > 1 for label, row in rows.items() if re.search(r"\d", str([row[at]]))):
        rows = {label: row for label, row in rows.items() if counts[label]}
    return {label: row[at] for label, row in rows.items()}


def _is_numeric(cell: Any) -> bool:
    text = "" if cell is None else folded(cell)
    return bool(text and (re.search(r"\d", text) or is_blank(text) or text == "nan"))
