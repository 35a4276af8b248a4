"""The rows of a table as params and outcomes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fbmco._checks import hint
from fbmco._types import Params
from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Integer, Space
from fbmco.study.tables import layout
from fbmco.study.tables.cells import ChoiceReader, NumberReader, is_blank
from fbmco.study.tables.layout import folded
from fbmco.study.tables.sources import Table
from fbmco.study.trial import Outcome

_FAILURES = {"failed", "fail", "error", "nan", "inf", "-inf", "infinity", "-infinity"}


@dataclass(frozen=True)
class Row:
    number: int | None
    study: str | None
    params: Params  # those that the row gives, which need not be all
    outcome: Outcome
    note: str | None


class RowReader:
    """Knows which column holds what. Its errors name the column."""

    def __init__(self, space: Space, table: Table, value: str | None, decimal: str | None) -> None:
        self._space, self._table = space, table
        headings = layout.headings(space) | ({"value": value} if value else {})
        self._fields = {field: at for field, heading in headings.items() if (at := self._find(heading)) is not None}
        self._params = {name: at for name in space.names if (at := self._find(name)) is not None}
        self._fields = {f: at for f, at in self._fields.items() if f == "value" or at != self._fields.get("value")}
        spare = [str(h) for at, h in enumerate(table.header) if at not in self._params.values() and not is_blank(h)]
        if "value" not in self._fields:
            raise InvalidValue(
                f'{table.name} has no column "{headings["value"]}". Name the column of results with value= or '
                f"--value. {hint(headings['value'], spare) if spare else ''}"
            )
        for name, child in zip(space.names, space.conditions.children, strict=True):
            if name not in self._params and not child and "number" not in self._fields:
                raise InvalidValue(f'{table.name} has no column for the parameter "{name}". Its others are {spare}.')
        self._choices = {n: ChoiceReader(d) for n, d in space.dimensions.items() if isinstance(d, Categorical)}
        numeric = [at for name, at in self._params.items() if name not in self._choices]
        numeric += [self._fields[field] for field in ("value", "stderr") if field in self._fields]
        cells = (row[at] for _, row in table.rows for at in numeric if at < len(row))
        self._number = NumberReader(cells, table.delimiter, decimal)

    def read(self, cells: list[Any]) -> Row | None:
        """None for a row with no result yet."""
        if self._table.delimiter and not all(map(is_blank, cells[len(self._table.header) :])):
            raise InvalidValue("it has more cells than the header. Look for a decimal comma that needs quotes.")
        cells = cells + [None] * (len(self._table.header) - len(cells))
        given = {field: cells[at] for field, at in self._fields.items()}
        text = {field: str(cell) for field, cell in given.items() if cell is not None and str(cell).strip()}
        state = folded(text.get("state", ""))
        if state == "excluded" or (is_blank(given["value"]) and state != "failed"):
            return None
        if is_blank(given["value"]) or folded(given["value"]) in _FAILURES:
            outcome = Outcome("failed", reason=text.get("reason", "marked as failed in a table"))
        else:
            value = self._in_column(self._fields["value"], self._number, cells)
            stderr = (
                None if is_blank(given.get("stderr")) else self._in_column(self._fields["stderr"], self._error, cells)
            )
            outcome = Outcome.of(value, stderr)
        number = None if is_blank(given.get("number")) else self._whole_or_none(given["number"])
        return Row(
            number, text.get("study", "").strip().lower() or None, self._read_params(cells), outcome, text.get("note")
        )

    def _read_params(self, cells: list[Any]) -> Params:
        params = {}
        for name, at in self._params.items():
            try:
                params[name] = self._in_column(at, lambda cell, name=name: self._parameter(name, cell), cells)  # type: ignore[misc]
            except InvalidValue:
                # An empty cell is right for an inactive parameter, and is missed later for an active one.
                if not (is_blank(cells[at]) or folded(cells[at]) == "nan"):
                    raise
        return params

    def _parameter(self, name: str, cell: Any) -> Any:
        if name in self._choices:
            return self._choices[name](cell, self._table.native)
        dimension = self._space.dimensions[name]
        number = dimension.number(cell if type(cell) is int else self._number(cell))
        return int(number) if isinstance(dimension, Integer) else number

    def _error(self, cell: Any) -> float:
        if not 0 <= (number := self._number(cell)) < math.inf:
            raise InvalidValue(f"a standard error cannot be {cell}.")
        return number

    def _whole_or_none(self, cell: Any) -> int | None:
        """People's own tables may number their rows in any way."""
        try:
            return int(number) if (number := self._number(cell)).is_integer() else None
        except InvalidValue:
            return None

    def _in_column(self, at: int, read: Callable[[Any], Any], cells: list[Any]) -> Any:
        try:
            return read(cells[at])
        except InvalidValue as error:
            raise InvalidValue(f'in column "{str(self._table.header[at]).strip()}", {error}') from None

    def _find(self, heading: str) -> int | None:
        header, others = [str(cell) for cell in self._table.header], set(self._space.names) - {heading}
        found = [at for at, cell in enumerate(header) if cell.strip() == heading]
        found = found or [at for at, c in enumerate(header) if folded(c) == folded(heading) and c.strip() not in others]
        if len(found) > 1:
            raise InvalidValue(f'{self._table.name} has {len(found)} columns named "{heading}". Rename all but one.')
        return found[0] if found else None
