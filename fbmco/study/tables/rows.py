"""The rows of a table as params and outcomes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fbmco._checks import hint, lookalike
from fbmco._types import Params
from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Integer
from fbmco.study.numbers import from_numbers, number_names, wanted_names
from fbmco.study.outcome import VALUE, WITH_RESULT, Outcome
from fbmco.study.study import Study
from fbmco.study.tables import layout
from fbmco.study.tables.cells import ChoiceReader, NumberReader, is_blank, marks_in
from fbmco.study.tables.layout import folded
from fbmco.study.tables.sources import Table

_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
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

    def __init__(self, study: Study, table: Table, value: str | None, decimal: str | None) -> None:
        self._space = space = study.space
        self._goals = study.goals
        self._wanted = wanted_names(study.goals)
        self._table = table
        self._study = study.name
        self._params = {name: at for name in space.names if (at := self._find(name)) is not None}
        self._metrics, self._errors = self._find_metrics(number_names(study.goals, study.trials, entries=True), value)
        measured = [*self._metrics.values(), *self._errors.values()]
        fields = {field: self._find(heading) for field, heading in layout.headings(space).items()}
        self._fields = {field: at for field, at in fields.items() if at is not None and at not in measured}
        spare = self._spare_headings()
        # Numbers alone identify trials, unless other columns may be the parameters under other names.
        by_number = "number" in self._fields and (
            "study" in self._fields or len(spare) == len(self._fields) + len(measured)
        )
        for name, child in zip(space.names, space.conditions.children, strict=True):
            if name not in self._params and not child and not by_number:
                raise InvalidValue(f'{table.name} has no column for the parameter "{name}". Its others are {spare}.')
        self._choices = {n: ChoiceReader(d) for n, d in space.dimensions.items() if isinstance(d, Categorical)}
        numeric = [at for name, at in self._params.items() if name not in self._choices]
        numeric += measured
        marks = {at: marks_in(row[at] for _, row in table.rows if at < len(row)) for at in numeric}
        # Other columns may have been written by a program, so they speak only where they fit the delimiter.
        usual = "," if table.delimiter == ";" else "."
        elsewhere = set[str]().union(*marks.values())
        elsewhere = elsewhere if usual in elsewhere or table.delimiter == "\t" else set()
        self._numbers = {at: NumberReader(own or elsewhere, usual, decimal) for at, own in marks.items()}

    def read(self, cells: list[Any]) -> Row | None:
        """None for a row with no result yet."""
        if self._table.delimiter and not all(map(is_blank, cells[len(self._table.header) :])):
            raise InvalidValue("it has more cells than the header. Look for a decimal comma that needs quotes.")
        cells = cells + [None] * (len(self._table.header) - len(cells))
        given = {field: cells[at] for field, at in self._fields.items()}
        text = {field: str(cell) for field, cell in given.items() if cell is not None and str(cell).strip()}
        state = folded(text.get("state", ""))
        results = {name: cells[at] for name, at in self._metrics.items() if not is_blank(cells[at])}
        wanted = [name for name in results if name in self._wanted]
        if state == "excluded" or not (wanted or state == "failed"):
            return None
        outcome = self._outcome(results, cells)
        if state == "failed" and outcome.state == "done":
            raise InvalidValue("it is marked as failed, but has a value. Empty one of the two.")
        if state == "stopped" and outcome.state == "done":
            outcome = replace(outcome, state="stopped", reason=text.get("reason"))
        if outcome.state == "failed":
            outcome = replace(outcome, reason=text.get("reason", "marked as failed in a table"))
        number = None if is_blank(given.get("number")) else self._whole_or_none(given["number"])
        study = text.get("study", "").strip().lower() or None
        return Row(
            number,
            study,
            self._read_params(cells, study == self._study and state in WITH_RESULT),
            outcome,
            text.get("note"),
        )

    def _find_metrics(self, metrics: list[str], value: str | None) -> tuple[dict[str, int], dict[str, int]]:
        """The columns of the metrics and of their errors. A goal may have none, unless one looks like its own."""
        wanted = self._wanted
        if value and len(wanted) > 1:
            raise InvalidValue(
                f"With several metrics, each has the column of its own name: {wanted[:9]}. Drop value= or --value."
            )
        headings = layout.metric_headings(self._space, metrics)
        if value:
            headings[wanted[0]] = (value, headings[wanted[0]][1])
        values, errors = (
            {name: at for name, pair in headings.items() if (at := self._find(pair[side])) is not None}
            for side in (0, 1)
        )
        spare = self._spare_headings()
        strangers = set(spare) - {str(self._table.header[at]) for at in (*values.values(), *errors.values())}
        for heading in (headings[name][0] for name in wanted if name not in values):
            if not values.keys() & wanted or lookalike(heading, strangers):
                advice = "Rename its column" if len(wanted) > 1 else "Name the column of results with value= or --value"
                raise InvalidValue(
                    f'{self._table.name} has no column "{heading}". {advice}. {hint(heading, spare) if spare else ""}'
                )
        return values, {name: at for name, at in errors.items() if name in values and at not in values.values()}

    def _spare_headings(self) -> list[str]:
        return [
            str(h) for at, h in enumerate(self._table.header) if at not in self._params.values() and not is_blank(h)
        ]

    def _outcome(self, results: dict[str, Any], cells: list[Any]) -> Outcome:
        metrics: dict[str, float | None] = {}
        errors = {}
        for name, cell in results.items():
            at = self._metrics[name]
            if self._goals and folded(cell) in _FLAGS:
                metrics[name] = _FLAGS[folded(cell)]
            else:
                metrics[name] = None if folded(cell) in _FAILURES else self._in_column(at, self._numbers[at], cells)
            if name in self._errors and metrics[name] is not None and not is_blank(cells[at := self._errors[name]]):
                errors[name] = self._in_column(at, partial(self._error, at), cells)
        return Outcome.of(
            from_numbers(metrics, self._goals) if self._goals else metrics.get(VALUE), errors or None, self._goals
        )

    def _read_params(self, cells: list[Any], exported_as_done: bool) -> Params:
        """Our own export of a finished trial may hold a choice that the space has since lost."""
        params = {}
        for name, at in self._params.items():
            try:
                params[name] = self._in_column(at, lambda cell, name=name: self._parameter(name, cell), cells)  # type: ignore[misc]
            except InvalidValue:
                # An empty cell is right for an inactive parameter, and is missed later for an active one.
                if not (exported_as_done or is_blank(cells[at]) or folded(cells[at]) == "nan"):
                    raise
        return params

    def _parameter(self, name: str, cell: Any) -> Any:
        if name in self._choices:
            return self._choices[name](cell, self._table.native)
        dimension = self._space.dimensions[name]
        reader = self._numbers[self._params[name]]
        value = reader.whole(cell) if isinstance(dimension, Integer) else reader(cell)
        dimension.number(value)  # or refuse
        return value

    def _error(self, at: int, cell: Any) -> float:
        if not 0 <= (number := self._numbers[at](cell)) < math.inf:
            raise InvalidValue(f"a standard error cannot be {cell}.")
        return number

    def _whole_or_none(self, cell: Any) -> int | None:
        """People's own tables may number their rows in any way."""
        try:
            return int(number) if (number := NumberReader(set(), ".", None)(cell)).is_integer() else None
        except InvalidValue:
            return None

    def _in_column(self, at: int, read: Callable[[Any], Any], cells: list[Any]) -> Any:
        try:
            return read(cells[at])
        except InvalidValue as error:
            raise InvalidValue(f'in column "{str(self._table.header[at]).strip()}", {error}') from None

    def _find(self, heading: str) -> int | None:
        header = [str(cell) for cell in self._table.header]
        others = set(self._space.names) - {heading}
        found = [at for at, cell in enumerate(header) if cell.strip() == heading]
        found = found or [at for at, c in enumerate(header) if folded(c) == folded(heading) and c.strip() not in others]
        if len(found) > 1:
            raise InvalidValue(f'{self._table.name} has {len(found)} columns named "{heading}". Rename all but one.')
        return found[0] if found else None
