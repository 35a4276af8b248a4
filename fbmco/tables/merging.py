"""Exporting to a file that exists, without losing anything that a person has typed into it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from fbmco.errors import InvalidValue
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.tables import delimited, workbook
from fbmco.tables.cells import is_blank, is_number
from fbmco.tables.column_roles import Options, Role
from fbmco.tables.import_report import first_few
from fbmco.tables.importing import Importer
from fbmco.tables.layout import FIELD_PREFIX, details_of, folded
from fbmco.tables.row_matching import same, versions
from fbmco.tables.rows import FLAGS, Row
from fbmco.tables.table import is_empty
from fbmco.trial import State, Trial

Cells = Mapping[Role, Any]
_INSTEAD = "export under another name (with `pending=True`, the proposals alone), or use `overwrite=True`"
# Not worth a new column in a user's table.
_OPTIONAL = (("field", "origin"), ("field", "steps"), ("field", "feasible"))


class ExistingTable:
    """The table in a file. It must hold no result or edit that the study lacks."""

    def __init__(self, study: Study, path: Path) -> None:
        self._path = path
        try:
            importer = Importer(study, path, Options(skip_odd_rows=True))
            plan = importer.plan(Transaction())
        except InvalidValue as error:
            cause = re.split(r"\n|(?<=\.) (?=[A-Z])", str(error))[0]  # its advice is for an import
            raise InvalidValue(
                f"{path} may hold results that the study lacks: {cause} Import it first, {_INSTEAD}."
            ) from None
        if plan.changed or plan.row_errors:
            raise InvalidValue(f"{path} holds results or edits that the study lacks. Import it first, {_INSTEAD}.")
        for label in importer.reader.overlong:  # under a longer header it would look valid
            raise InvalidValue(f"{path}, row {label} has more cells than the header. Fix it, {_INSTEAD}.")
        self._table = importer.table
        self._reader = importer.reader
        self._columns = dict(importer.reader.roles.columns)
        self._roles = {at: role for role, at in self._columns.items()}
        self._matched = plan.matched

    @property
    def is_pure_export(self) -> bool:
        """Whether an export wrote it and the study holds all its content, so that it can be replaced."""
        table = self._table
        return (
            table.first_row == 2
            and table.sheet in (None, "trials")
            and self._roles.get(0) == ("field", "number")
            and {("field", "origin"), ("field", "study")} <= self._columns.keys()
            and not any(reader.unit for reader in self._reader.roles.numbers.values())
            and all(at in self._roles or is_empty(heading) for at, heading in enumerate(table.header))
            and len(self._matched) == self._reader.count
            and all(self._is_recorded(row, trial, at) for row, trial in self._matched for at in range(len(row.cells)))
            and not (table.sheet and workbook.has_more_than_values(self._path))
        )

    def merged(
        self, headings: Mapping[Role, str], current: Mapping[int, Cells], wanted: list[int]
    ) -> tuple[bytes, list[str]]:
        """Return the file with its trials' `current` cells and any missing `wanted` trials, and remarks on losses."""
        table = self._table
        self._skip_user_columns()
        taken = set(map(folded, table.header))
        places = {trial.number: row.label for row, trial in self._matched}
        lacking = [number for number in wanted if number not in places]
        places |= {number: row for row, number in enumerate(lacking, self._reader.last_label + 1)}
        cells: dict[tuple[int, int], Any] = {}
        end = self._reader.width
        has_details = any(kind == "detail" for kind, _ in self._columns)
        for role, heading in headings.items():
            is_optional = role in _OPTIONAL or (role[0] == "detail" and not (has_details or role[1].endswith("[]")))
            is_needed = not is_optional and any(current[number][role] is not None for number in places)
            if role not in self._columns and (is_needed or role[0] == "metric"):
                self._columns[role] = end
                is_taken = role[0] == "field" and heading in taken
                cells[table.first_row - 1, end] = FIELD_PREFIX + role[1] if is_taken else heading
                end += 1
        unwritten = []
        for row, trial in self._matched:
            for role, at in self._columns.items():
                value = current[trial.number].get(role)
                if self._is_outdated(row, trial, role, value):
                    cells[row.label, at] = self._format(at, value)
                elif role[0] != "field" and value is not None and not self._is_recorded(row, trial, at):
                    unwritten.append(f'row {row.label}, "{table.heading(at)}" ({value})')
        for number in lacking:
            for role, at in self._columns.items():
                if (value := current[number].get(role)) is not None:
                    cells[places[number], at] = self._format(at, value)
        listed = "; ".join(first_few(unwritten))
        remarks = [f"These cells keep what you typed, in place of the study's values: {listed}."] if listed else []
        try:
            if not table.sheet:
                return delimited.patch(self._path, table, cells), remarks
            content, losses = workbook.patch(self._path, table, cells, self._cells_of_trials())
            return content, remarks + losses
        except InvalidValue as error:
            raise InvalidValue(f"{self._path} has your additions, and {error}. To keep it, {_INSTEAD}.") from None

    def _cells_of_trials(self) -> Iterator[tuple[int, int]]:
        """Yield the row and column of each setting and result that the table has."""
        columns = [at for at, (kind, _) in self._roles.items() if kind not in ("field", "detail")]
        return ((row.label, at) for row, _ in self._matched for at in columns if not is_blank(row.cells[at]))

    def _skip_user_columns(self) -> None:
        """Leave alone a column such as "Number" or "Origin" that may be the user's own."""
        is_export = ("field", "study") in self._columns
        for role in {*_OPTIONAL, ("field", "number")} & self._columns.keys():
            at = self._columns[role]
            agrees = all(self._is_recorded(row, trial, at) for row, trial in self._matched)
            if not (is_export and (agrees or role not in _OPTIONAL)):
                del self._columns[role]

    def _is_outdated(self, row: Row, trial: Trial, role: Role, value: Any) -> bool:
        """Detect a cell to rewrite. One that says the same in other digits stays as typed."""
        kind, name = role
        at = self._columns[role]
        is_unfilled = is_blank if kind in ("metric", "error") else is_empty
        if at >= len(row.cells) or is_unfilled(row.cells[at]):
            return value is not None
        if value is None or kind == "detail" or not self._is_recorded(row, trial, at):
            return False
        if kind == "field":
            return folded(row.cells[at]) != folded(value)
        if kind == "parameter":
            return not same(trial._params, {name: row.params[name]})
        return not (
            row.outcome and same(trial.metrics, row.outcome.metrics) and same(trial.stderrs, row.outcome.stderrs)
        )

    def _is_recorded(self, row: Row, trial: Trial, at: int) -> bool:
        cell = row.cells[at]
        if is_empty(cell):
            return True
        kind, name = self._roles.get(at, ("", ""))
        if kind == "parameter":
            return name in row.params and any(same(v.params, {name: row.params[name]}) for v in versions(trial))
        if kind in ("metric", "error"):
            return row.outcome is not None and not is_blank(cell) and (trial.state != "failed" or not row.has_value)
        if kind == "detail":
            return not name.startswith("attrs.") or folded(cell) == folded(details_of(trial).get(name))
        if name == "reason":
            return any(folded(cell) == folded(version.reason) for version in versions(trial))
        words = {"state": get_args(State), "origin": [folded(trial.origin)], "feasible": list(FLAGS)}.get(name, ())
        if name == "steps":
            return bool(trial._curve or trial.state == "pending") and is_number(cell)
        return name in ("note", "study") or folded(cell) in words or (name == "number" and is_number(cell))

    def _format(self, at: int, value: Any) -> Any:
        """Format a number like the others in its column."""
        reader = self._reader.roles.numbers.get(at)
        if type(value) not in (int, float) or (reader is None and type(value) is int):
            return value
        mark = reader.mark if reader else self._table.default_mark
        if reader and reader.unit:
            return f"{value * 10**-reader.shift:.15g}".replace(".", mark) + reader.unit
        return value if self._table.sheet or mark == "." else repr(value).replace(".", ",")
