"""Adding a table's results to a study, each of them once."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from fbmco._utils.checks import check_option
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE
from fbmco.state.recording import warning_if_constant
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.tables import layout
from fbmco.tables.cells import number_or_none
from fbmco.tables.column_roles import Options
from fbmco.tables.headings import parts
from fbmco.tables.import_plan import Plan
from fbmco.tables.import_report import ImportReport, first_few
from fbmco.tables.metric_columns import wanted_names
from fbmco.tables.reading import read_table
from fbmco.tables.rows import RowReader

_ERRORS_SHOWN = 10


def import_table(study: Study, source: Any, options: Options, dry_run: bool = False) -> ImportReport:
    study.refresh()
    importer = Importer(study, source, options)
    importer.report.dry_run = dry_run
    if dry_run:
        with study.lock:
            return importer.plan(Transaction()).report
    with warning_if_constant(study):
        return study.update(importer.plan).report


def read_settings(study: Study, source: Any, options: Options) -> list[Params]:
    """Return the params in each row of a table, whatever else it holds."""
    importer = Importer(study, source, options, has_results=False)
    space = study.space
    rows = [row for row in importer.reader.rows if row.params]
    errors = importer.reader.row_errors
    for row in rows:
        try:
            (space if row.params.keys() & space.uncertain else space.design).clean(space.target_fidelity | row.params)
        except InvalidValue as error:
            errors.append((row.label, str(error)))
    if errors or not rows:
        lines = first_few([f"Row {label}: {error}" for label, error in errors], _ERRORS_SHOWN)
        raise InvalidValue("\n".join([f"{importer.table.name} has {'invalid' if errors else 'no'} settings.", *lines]))
    return [row.params for row in rows]


class Importer:
    """A table, read at once without a lock, whose rows are matched with the trials on request."""

    def __init__(self, study: Study, source: Any, options: Options, has_results: bool = True) -> None:
        check_option("decimal", options.decimal, [None, ".", ","])
        if not isinstance(options.columns, Mapping | None):
            raise InvalidValue(f'columns must be a dict such as {{"heat": "T (°C)"}}, but is {options.columns!r}.')
        space = study.space
        names = [*space.names, *wanted_names(study.goals), options.value or VALUE, *(options.columns or {}).values()]
        names += [h for kind in study.headings.values() for entry in kind.values() for h in entry.get("headings", ())]
        known = {parts(name)[0] for name in (*names, *layout.headings(space).values())}
        self.table = read_table(
            source,
            lambda row: len(known & {parts(cell)[0] for cell in row if cell is not None}),
            options.sheet,
            options.encoding,
        )
        self._study = study
        self._options = options
        self.report = ImportReport()
        self.reader = RowReader(study, self.table, options, self.report, has_results)

    def plan(self, transaction: Transaction) -> Plan:
        """Put the table's changes into a transaction. Raise for invalid rows, unless they are to be skipped."""
        report = copy.deepcopy(self.report)
        plan = Plan(self._study, transaction, self.reader.rows, report)
        transaction.headings = self.reader.roles.updated_headings()
        self._check_quantity(plan)
        row_errors = self.reader.row_errors + plan.row_errors
        if row_errors and not self._options.skip_odd_rows:
            lines = first_few([f"Row {label}: {error}" for label, error in row_errors], _ERRORS_SHOWN)
            advice = "To import the other rows, use `skip_odd_rows=True`."
            raise InvalidValue("\n".join([f"{self.table.name}: nothing was imported.", *lines, advice]))
        report.skipped += [label for label, _ in row_errors]
        report.remarks += [f"Row {label} was skipped: {error}" for label, error in row_errors]
        if self.table.first_row:
            for rows in (report.blank, report.updated, report.skipped):
                rows.sort()
        return plan

    def _check_quantity(self, plan: Plan) -> None:
        """Refuse a new heading whose rows repeat the study's settings: they are hardly replicates."""
        roles = self.reader.roles
        if not (roles.is_new_quantity and plan.replicates and 2 * len(plan.replicates) >= plan.report.added):
            return
        mark, pairs = self.table.default_mark, plan.replicates[:20]
        has_old_column = any(
            all(number_or_none(row.cells[at], mark) == trial.value for row, trial in pairs) for at in roles.unassigned
        )
        if has_old_column or VALUE not in self._study.goals or VALUE in self._study.headings.get("metric", {}):
            raise roles.quantity_error()
