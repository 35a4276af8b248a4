"""The rows of a table as params and outcomes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE
from fbmco.space import Categorical, Integer, Linear
from fbmco.state.outcome import Outcome
from fbmco.state.study import Study
from fbmco.tables.body import SUMMARY, has_units, is_overlong, padded_rows, summary_rows
from fbmco.tables.cells import FAILURES, NOT_YET, ChoiceReader, NumberReader, is_blank, is_number, number_or_none
from fbmco.tables.column_roles import Options, Roles
from fbmco.tables.import_report import ImportReport, row_list
from fbmco.tables.layout import folded
from fbmco.tables.metric_columns import from_numbers, wanted_names
from fbmco.tables.table import Table, is_empty
from fbmco.trial import WITH_RESULT

FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_CANCELLED = {"cancelled", "canceled", "aborted", "abandoned"}
_UNFINISHED = {"pruned", "running", "waiting"}
_PLAIN_STATES = {"", "pending", "done", "stopped", "excluded", "complete", "completed", "finished", "ok", "success"}


@dataclass(frozen=True, slots=True)
class Row:
    label: Any
    cells: list[Any]
    number: int | None
    study: str | None
    params: Params  # those that the row gives, which need not be all
    outcome: Outcome | None  # None while there is no result
    state: str
    reason: str | None
    note: str | None
    has_value: bool
    failed_metrics: Mapping[str, Any]  # the metrics of a row that is marked as failed


class RowReader:
    """A table's parsed rows. Assumptions and skipped rows go into the report."""

    def __init__(self, study: Study, table: Table, options: Options, report: ImportReport, has_results: bool) -> None:
        self._study = study
        self._table = table
        self._wanted = set(wanted_names(study.goals))
        self._report = report
        self._has_results = has_results
        listed = padded_rows(table)
        self.count = len(listed)
        self.width = max([len(table.header), *(len(cells) for _, cells in listed)])
        self.last_label = listed[-1][0] if listed else table.first_row - 1
        self.roles = roles = Roles(study, table, [cells for _, cells in listed], options, has_results)
        dimensions = {at: study.space.dimensions[name] for name, at in roles.params.items()}
        self._choices = {at: ChoiceReader(d) for at, d in dimensions.items() if isinstance(d, Categorical)}
        self._free = [*roles.unassigned, *(at for field, at in roles.fields.items() if field == "note")]
        plain = {VALUE} - set(study.goals.limited)
        # Among other numbers, "no" is more likely "not measured" than 0.
        self._binary = {at for name, at in roles.metrics.items() if name not in plain and _is_binary(roles.cells(at))}
        self._noted: dict[str, list[Any]] = defaultdict(list)
        self.rows: list[Row] = []
        self.overlong: list[Any] = []
        self.row_errors: list[tuple[Any, str]] = []
        summaries = summary_rows([cells for _, cells in listed], self._is_trial_text)
        skipped = dict.fromkeys(summaries, "Skipped as a summary of other rows")
        if listed and has_units(listed[0][1], roles.numbers, self._is_data):
            skipped[0] = "Skipped as units"
            roles.take_units(listed[0][1])
        for place, (label, cells) in enumerate(listed):
            if place in skipped:
                self._skip(label, skipped[place])
                continue
            try:
                self.rows.append(self._read(label, cells))
            except InvalidValue as error:
                self.row_errors.append((label, str(error)))
        self._add_remarks()

    def _skip(self, label: Any, why: str) -> None:
        self._report.skipped.append(label)
        self._noted[why].append(label)

    def _add_remarks(self) -> None:
        heading = self._table.heading
        remarks = [*filter(None, [self._table.warning]), *self.roles.guesses]
        remarks += [f'In "{heading(at)}", {r.guess}.' for at, r in self.roles.numbers.items() if r.guess]
        self._report.remarks += remarks + [f"{what}: {row_list(rows)}." for what, rows in self._noted.items()]

    def _is_data(self, at: int, cell: Any) -> bool:
        if at not in self._choices:
            return at == self.roles.fields.get("number") and is_number(cell)
        with suppress(InvalidValue):
            self._choices[at](cell, self._table.native)
            return True
        return False

    def _is_trial_text(self, at: int, cell: Any) -> bool:
        return at == self.roles.fields.get("note") or self._is_data(at, cell)

    def _read(self, label: Any, cells: list[Any]) -> Row:
        if is_overlong(self._table, cells):
            self.overlong.append(label)
            raise InvalidValue("it has more cells than the header. Look for a decimal comma that needs quotes.")
        text = {field: str(cells[at]) for field, at in self.roles.fields.items() if not is_empty(cells[at])}
        state = folded(text.get("state", "")).removeprefix("trialstate.")
        if state in _CANCELLED:
            self._noted[f"Marked as {state}, so it does not count"].append(label)
            state = "excluded"
        study = text.get("study", "").strip().lower() or None
        results = {name: cells[at] for name, at in self.roles.metrics.items() if not is_blank(cells[at])}
        has_value = any(name in self._wanted and folded(cell) not in FAILURES for name, cell in results.items())
        outcome = None
        failed_metrics = {}
        if state in FAILURES:
            outcome = Outcome("failed", self._cost_in(results, cells))
            if has_value:
                with suppress(InvalidValue):
                    failed_metrics = self._outcome(results, cells).metrics
                self._noted[f"Marked as {text['state'].strip()}, so its value is no result"].append(label)
        elif state in _UNFINISHED and has_value:
            self._skip(label, f"Skipped for being {text['state'].strip()}, so that its value is no result")
        elif results.keys() & self._wanted and state not in _UNFINISHED:
            outcome = self._outcome(results, cells)
            if state == "stopped" and outcome.state == "done":
                outcome = replace(outcome, state="stopped", reason=text.get("reason"))
            for word in (cells[at] for at in self._free if SUMMARY.fullmatch(folded(str(cells[at])[:30]))):
                self._noted[f"Taken as a result, though it says {word!r}"].append(label)
            if state not in _PLAIN_STATES and (not is_blank(state) or NOT_YET.fullmatch(state)):
                self._noted[f"Taken as a result, though its state is {state[:40]!r}"].append(label)
        if outcome and outcome.state == "failed":
            beside = f", beside {', '.join(map(str, results.values()))}" if has_value else ""
            outcome = replace(outcome, reason=text.get("reason", f"marked as failed in a table{beside}"))
        is_lenient = study == self._study.name and state in WITH_RESULT
        is_needed = (outcome is not None and state != "excluded") or not self._has_results
        params = self._read_params(label, cells, is_lenient, is_needed)
        number = _int_or_none(cells[self.roles.fields["number"]]) if "number" in text else None
        reason, note = text.get("reason"), text.get("note")
        return Row(label, cells, number, study, params, outcome, state, reason, note, has_value, failed_metrics)

    def _cost_in(self, results: dict[str, Any], cells: list[Any]) -> dict[str, float]:
        """Read the cost alone, which a failure has too."""
        cost = self._study.problem.cost
        if cost is None or cost.name not in results or cost.name in self._wanted:
            return {}
        metrics = self._outcome({cost.name: results[cost.name]}, cells).metrics
        return {name: value for name, value in metrics.items() if name == cost.name}

    def _outcome(self, results: dict[str, Any], cells: list[Any]) -> Outcome:
        roles = self.roles
        goals = self._study.goals
        metrics: dict[str, float | None] = {}
        errors = {}
        for name, cell in results.items():
            at = roles.metrics[name]
            word = folded(cell)
            if at in self._binary and word in FLAGS:
                metrics[name] = FLAGS[word]
            else:
                metrics[name] = None if word in FAILURES else self._in_column(at, roles.numbers[at], cells)
            if name in roles.errors and metrics[name] is not None and not is_blank(cells[at := roles.errors[name]]):
                errors[name] = self._in_column(at, partial(self._error, at), cells)
        return Outcome.of(from_numbers(metrics, goals), errors or None, goals)

    def _read_params(self, label: Any, cells: list[Any], is_lenient: bool, is_needed: bool) -> Params:
        """Parse a row's params. An export of a finished trial may hold a choice that the space has since lost."""
        params = {}
        for name, at in self.roles.params.items():
            try:
                params[name] = self._in_column(at, partial(self._parameter, label, name, at), cells)
            except InvalidValue as error:
                # An empty cell is right for an inactive parameter, and is missed later for an active one.
                if is_lenient or is_blank(cells[at]) or folded(cells[at]) == "nan":
                    continue
                if is_needed:
                    raise
                self._noted[f"Without a result, and not read: {str(error).partition('. ')[0]}"].append(label)
        return params | self._absent_ingredients(label, cells, params)

    def _absent_ingredients(self, label: Any, cells: list[Any], params: Params) -> Params:
        """Read the empty cells of a mixture as 0, where the others make up its total."""
        absent: Params = {}
        space = self._study.space
        for mixture in space.constraints:
            if isinstance(mixture, Linear) and mixture.equals and mixture.tolerance:
                total = sum(weight * params.get(name, 0) for name, weight in mixture.weights.items())
                if abs(total - mixture.equals) <= mixture.tolerance:
                    own = (name for name in mixture.weights if not space.dimensions[name].when)
                    columns = {name: self.roles.params[name] for name in own if name in self.roles.params}
                    absent |= {name: 0 for name, at in columns.items() if is_blank(cells[at])}
        if absent:
            self._noted["An ingredient without an amount was read as 0"].append(label)
        return absent

    def _parameter(self, label: Any, name: str, at: int, cell: Any) -> Any:
        if reader := self._choices.get(at):
            choice = reader(cell, self._table.native)
            if (typed := str(cell).strip()) in reader.guesses:
                self._noted[f"{typed!r} was read as {reader.guesses[typed]!r}"].append(label)
            return choice
        dimension = self._study.space.dimensions[name]
        numbers = self.roles.numbers[at]
        value = numbers.whole(cell) if isinstance(dimension, Integer) else numbers(cell)
        dimension.number(value)  # or refuse
        return value

    def _error(self, at: int, cell: Any) -> float:
        if not 0 <= (number := self.roles.numbers[at](cell)) < math.inf:
            raise InvalidValue(f"a standard error cannot be {cell}.")
        return number

    def _in_column(self, at: int, read: Callable[[Any], Any], cells: list[Any]) -> Any:
        try:
            return read(cells[at])
        except InvalidValue as error:
            raise InvalidValue(f'in column "{self._table.heading(at)}", {error}') from None


def _is_binary(cells: list[Any]) -> bool:
    return all(number_or_none(cell, ".") in (0, 1) for cell in cells if is_number(cell))


def _int_or_none(cell: Any) -> int | None:
    number = NumberReader(set(), ".", None).or_none(cell)  # users may number their rows in any way
    return int(number) if number is not None and number.is_integer() else None
