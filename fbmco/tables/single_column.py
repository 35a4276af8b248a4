"""One column of numbers from a table, such as the measurements that a simulator should match."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

from fbmco.errors import InvalidValue
from fbmco.problem.calibration import LONGEST_ARRAY
from fbmco.tables.body import check_not_overlong, data_rows
from fbmco.tables.cells import NumberReader, is_blank
from fbmco.tables.layout import folded
from fbmco.tables.reading import read_table
from fbmco.tables.table import LIST_LIMITS, NoHeader, Table


def read_column(path: str, heading: str, decimal: str | None = None, encoding: str | None = None) -> list[float]:
    """Read a column. Empty cells are NaN; empty rows are too in a one-column table, and are otherwise skipped."""
    try:
        table = read_table(path, lambda row: list(map(folded, row)).count(folded(heading)), None, encoding, LIST_LIMITS)
    except NoHeader:
        raise InvalidValue(f'{path} has no column "{heading}". Give the heading above the numbers.') from None
    places = [at for at, cell in enumerate(table.header) if folded(cell) == folded(heading)]
    if len(places) > 1:
        raise InvalidValue(f'{table.name} has {len(places)} columns named "{heading}". Rename all but one.')
    rows = list(itertools.islice(table.rows, 2 * LONGEST_ARRAY))  # with room for remarks
    if len(rows) == 2 * LONGEST_ARRAY:
        raise InvalidValue(f"{table.name} has more than the limit of {LONGEST_ARRAY:,} values. Use a part of it.")
    cells = _cells(replace(table, rows=rows), places[0])
    read = NumberReader.of(cells.values(), table.default_mark, decimal)
    numbers = []
    for label, cell in cells.items():
        try:
            numbers.append(math.nan if is_blank(cell) or folded(cell) == "nan" else read(cell))
        except InvalidValue as error:
            raise InvalidValue(f'{table.name}, row {label}, column "{heading}": {error}') from None
    return numbers


def _cells(table: Table, at: int) -> dict[int, Any]:
    rows = dict(data_rows(table))
    if sum(not is_blank(cell) for cell in table.header) == 1 and rows:
        # Without a second column nothing shows the delimiter, and a decimal comma may have been taken for it.
        cells = {label: row[at] for label, row in rows.items()}
        if table.delimiter == ",":
            cells = {label: ",".join(cell or "" for cell in row[at:]).rstrip(",") for label, row in rows.items()}
        skipped = {label for label, _ in table.rows} - rows.keys()
        return {label: cells.get(label) for label in range(table.first_row, max(rows) + 1) if label not in skipped}
    for label, row in rows.items():
        check_not_overlong(table, label, row)
    return {label: row[at] for label, row in rows.items()}
