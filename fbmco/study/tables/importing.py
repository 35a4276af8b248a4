"""Adding a table's results to a study, each of them once."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbmco._checks import check_option
from fbmco._types import Params
from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Space
from fbmco.study.edits import accepts, joined
from fbmco.study.numbers import wanted_names
from fbmco.study.outcome import Outcome
from fbmco.study.plain import describe
from fbmco.study.study import Study
from fbmco.study.tables import layout
from fbmco.study.tables.cells import is_blank
from fbmco.study.tables.rows import Row, RowReader
from fbmco.study.tables.sources import read_table
from fbmco.study.trial import TOLD, Correction, Trial, brief, ended

_FAULTS_SHOWN = 10


class Options(NamedTuple):
    value: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass
class ImportReport:
    """What became of a table's rows. Lists hold row numbers as a spreadsheet shows them, or index labels."""

    added: int = 0  # results for params that were never asked for
    completed: int = 0  # results for trials that were waiting for one
    known: int = 0  # results that the study already had
    blank: list[Any] = field(default_factory=list)  # skipped for having no result
    out_of_range: list[Any] = field(default_factory=list)  # imported all the same
    infeasible: list[Any] = field(default_factory=list)  # learned from, but no answer

    def __str__(self) -> str:
        lines = [f"Completed {self.completed} pending trials and added {self.added}; {self.known} were already there."]
        for rows, what in (
            (self.blank, "Skipped for having no result"),
            (self.out_of_range, "Kept though out of range"),
            (self.infeasible, "Kept, but no answer, for breaking a constraint or a limit"),
        ):
            if rows:
                lines.append(
                    f"{what}: row {', '.join(map(str, rows[:20]))}{f' and {len(rows) - 20} more' * (len(rows) > 20)}."
                )
        return "\n".join(lines)


def import_table(study: Study, source: Any, options: Options) -> ImportReport:
    check_option("decimal", options.decimal, [None, ".", ","])
    study.refresh()
    plan = _Plan(study, source, options)
    with study.watching_for_no_effect(), study.locked():
        study.commit(plan.changes())
    return plan.report


def holds_new_results(study: Study, path: Path) -> bool:
    """Whether replacing a file might lose something. One that cannot be read as the study's might hold anything."""
    try:
        return bool(path.stat().st_size and _Plan(study, path, Options()).changes())
    except InvalidValue:
        return True


class _Plan:
    """Reads the table at once, without a lock, and matches its rows with the trials on request."""

    def __init__(self, study: Study, source: Any, options: Options) -> None:
        space = study.space
        names = [*space.names, *wanted_names(study.goals), options.value or "value"]
        known = {layout.folded(name) for name in (*names, *layout.headings(space).values())}
        choices = [text for d in space.dimensions.values() if isinstance(d, Categorical) for text in layout.labels(d)]
        table = read_table(
            source,
            lambda row: len(known & {layout.folded(cell) for cell in row}),
            [*names, *choices],
            options.sheet,
            options.encoding,
        )
        self.study = study
        self.name = table.name
        self.report = ImportReport()
        self.rows: list[tuple[Any, Row]] = []
        self.faults: list[str] = []
        self._claimed: set[int] = set()
        reader = RowReader(study, table, options.value, options.decimal)
        for label, cells in table.rows:
            try:
                if row := reader.read(cells):
                    self.rows.append((label, row))
                elif not all(map(is_blank, cells)):
                    self.report.blank.append(label)
            except InvalidValue as error:
                self.faults.append(f"Row {label}: {error}")

    def changes(self) -> list[Trial]:
        study = self.study
        report = self.report
        count = len(self.study.trials)
        changed: dict[int, Trial] = {}
        labels: dict[int, Any] = {}
        # A trial answers for one row only, so that true replicates in a table are all kept.
        unclaimed: dict[object, list[Trial]] = defaultdict(list)
        for known in study.trials:
            for version in _versions(known):
                unclaimed[_signature(study.space, version.params)].append(known)
        # Numbered rows claim their trials first, and the others are matched by what they say.
        for label, row in sorted(self.rows, key=lambda pair: not self._numbered(pair[1])):
            try:
                trial, params = self._match(row, unclaimed, changed)
            except InvalidValue as error:
                self.faults.append(f"Row {label}: {error}")
                continue
            outcome = row.outcome if trial is None else _with_full_digits(row.outcome, trial)
            if trial is None:
                trial = Trial(count + report.added, params, TOLD)
                report.added = report.added + 1
            elif _has(trial, row, params):
                report.known += 1
                continue
            elif accepts(trial, outcome):
                report.completed += 1
            else:
                self.faults.append(
                    f"Row {label}: trial {trial.number} is already {trial.state}, with the value "
                    f"{brief(trial.metrics) if study.goals else trial.value} at {trial.params}. "
                    "Correct the trial, or empty the row's number to add a replicate."
                )
                continue
            changed[trial.number] = ended(trial, joined(study, trial, outcome), params, row.note)
            if np.any(np.abs(study.space.encode([params]) - 0.5) > 0.5 + 1e-9):
                report.out_of_range.append(label)
            labels[trial.number] = label
        if self.faults:
            more = [f"... and {len(self.faults) - _FAULTS_SHOWN} more."] * (len(self.faults) > _FAULTS_SHOWN)
            raise InvalidValue("\n".join([f"{self.name}: nothing was imported.", *self.faults[:_FAULTS_SHOWN], *more]))
        study.judge.locate(list(changed.values()))
        report.infeasible = [labels[number] for number, trial in changed.items() if not trial.feasible]
        return sorted(changed.values(), key=lambda trial: trial.number)

    def _match(
        self, row: Row, unclaimed: dict[object, list[Trial]], changed: dict[int, Trial]
    ) -> tuple[Trial | None, Params]:
        """The trial that a row is about, if any, and the params that it was evaluated with."""
        study = self.study
        space = self.study.space
        if self._numbered(row):
            trial = changed.get(row.number or 0, study.trials[row.number or 0])
            asked = {name: value for name, value in trial.params.items() if name in space.dimensions}
            edited = {name: v for name, v in row.params.items() if name not in asked or not _shows(asked[name], v)}
            used = space.clean(asked | edited) if edited else asked
            # Without the study's name in the row, the number may be somebody else's.
            if row.study or used == asked:
                self._claimed.add(trial.number)
                return trial, used
        params = space.clean(row.params)
        alike = [t for t in unclaimed[_signature(space, params)] if t.number not in self._claimed]

        def awaits(trial: Trial) -> bool:
            is_partial = trial.metrics.keys() & row.outcome.metrics and accepts(
                trial, _with_full_digits(row.outcome, trial)
            )
            return bool(trial.state == "pending" or is_partial) and _same(trial.params, params)

        for wanted in (lambda t: _has(t, row, params), awaits):
            if trial := next(filter(wanted, alike), None):  # type: ignore[assignment]
                self._claimed.add(trial.number)
                return trial, trial.params if trial.state == "pending" else params
        return None, params

    def _numbered(self, row: Row) -> bool:
        return (
            row.number is not None and 0 <= row.number < len(self.study.trials) and row.study in (None, self.study.name)
        )


def _versions(trial: Trial) -> list[Trial | Correction]:
    """Earlier versions count too, so that a row which was corrected since does not come back."""
    return [*trial.corrections, trial]


def _has(trial: Trial, row: Row, params: Params) -> bool:
    outcome = row.outcome
    return any(
        v.state == outcome.state and _same(v.metrics, outcome.metrics) and _same(v.params, params)
        for v in _versions(trial)
    )


def _with_full_digits(outcome: Outcome, trial: Trial) -> Outcome:
    """With the trial's own digits for the metrics that a spreadsheet shows with fewer."""
    exact = {name: value for name, value in trial.metrics.items() if _shows(value, outcome.metrics.get(name))}
    return replace(outcome, metrics=outcome.metrics | exact)


def _same(exact: Params, shown: Params) -> bool:
    return all(name in exact and _shows(exact[name], value) for name, value in shown.items())


def _shows(exact: Any, shown: Any) -> bool:
    """Whether a spreadsheet, which saves what it displays, could have made one into the other."""
    if isinstance(exact, np.ndarray):
        pairs = zip(exact.ravel().tolist(), np.ravel(shown).tolist(), strict=False)
        return np.shape(shown) == exact.shape and all(_shows(*pair) or np.isnan(pair[1]) for pair in pairs)
    if type(exact) is float and type(shown) is float:
        scientific = not 1e-4 <= abs(exact) < 1e11  # where it displays as few as three digits
        return any(float(f"{exact:.{digits}g}") == shown for digits in range(3 if scientific else 6, 18))
    return describe(exact) == describe(shown)


def _signature(space: Space, params: Params) -> object:
    """What nearly always stays the same when a spreadsheet drops the last digits."""
    return tuple(f"{cell:.4g}" if type(cell) is float else describe(cell) for cell in map(params.get, space.names))
