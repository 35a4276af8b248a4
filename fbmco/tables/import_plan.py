"""What the rows of a table would change in a study."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE, Goals
from fbmco.space import Candidates
from fbmco.state.outcome import Outcome, amended, notes_of, with_outcome
from fbmco.state.recording import accepts, record
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.tables.import_report import ImportReport, first_few
from fbmco.tables.layout import folded
from fbmco.tables.row_matching import TrialIndex, same, shows, versions
from fbmco.tables.rows import Row
from fbmco.trial import Trial, brief, in_words, told_trial


class Plan:
    """The `changed` trials, the trial that each row `matched`, and the `row_errors`."""

    def __init__(self, study: Study, transaction: Transaction, rows: list[Row], report: ImportReport) -> None:
        self._study = study
        self.report = report
        self._index = TrialIndex(study.space, study.trials)
        self._transaction = transaction
        self.changed = transaction.trials
        self.matched: list[tuple[Row, Trial]] = []
        self.row_errors: list[tuple[Any, str]] = []
        self.replicates: list[tuple[Row, Trial]] = []  # new results at the settings of a trial that no row has claimed
        self._results: dict[int, Row] = {}
        # The most certain matches claim their trials first.
        for stage in (
            partial(self._by_number, may_differ=False),
            self._by_number,
            self._by_content,
            self._by_params,
            self._by_rounding,
            self._refuse_correction,
            self._as_new,
        ):
            rows = [row for row in rows if not self._run_stage(stage, row)]
        self._review()

    def _run_stage(self, stage: Any, row: Row) -> bool:
        try:
            return bool(stage(row))
        except InvalidValue as error:
            self.row_errors.append((row.label, str(error)))
            return True

    def _by_number(self, row: Row, may_differ: bool = True) -> bool:
        study = self._study
        if row.number is None or not 0 <= row.number < len(study.trials) or row.study not in (None, study.name):
            return False
        trial = self.changed.get(row.number, study.trials[row.number])
        if any(same(version.params, row.params) for version in trial.corrections) and trial.state != "pending":
            asked = next(v.params for v in reversed(versions(trial)) if same(v.params, row.params))
        else:
            asked = trial._params
        edited = {name: value for name, value in row.params.items() if not same(asked, {name: value})}
        # Without the study's name in the row, the number may be somebody else's. If it is taken, the row is a copy.
        if edited and not (may_differ and row.study and trial.number not in self._index.claimed):
            return False
        if row.params and row.outcome and trial.state == "pending":
            for name in (name for name in asked if name in study.space.dimensions and name not in row.params):
                self._remark(row, f'has no "{name}", so its result is recorded at the proposed {asked[name]}.')
        kept = {name: value for name, value in asked.items() if name in study.space.dimensions}
        self._apply(row, trial, study.space.clean(kept | edited) if edited else asked)
        return True

    def _by_content(self, row: Row) -> bool:
        """Match a result that the study already has, perhaps with more metrics or another state."""
        params = self._params(row)
        if params is None or row.outcome is None:
            return params is None
        outcome = row.outcome

        def is_partly(trial: Trial) -> bool:
            shares = trial.metrics.keys() & outcome.metrics and same(trial._params, params)
            return bool(shares and accepts(trial, _with_full_digits(outcome, trial)))

        trial = self._index.find(params, outcome.metrics, lambda trial: _has_result(trial, outcome, params))
        trial = trial or self._index.find(params, outcome.metrics, is_partly)
        return self._apply(row, trial, params)

    def _by_params(self, row: Row) -> bool:
        params = self._study.space.clean(row.params)
        trial = self._index.pending_at(params)
        if trial is None and row.failed_metrics:  # it was imported before it was marked as failed
            trial = self._index.find(params, row.failed_metrics, lambda trial: _shows_value(trial, row))
        return self._apply(row, trial, trial._params if trial else params)

    def _by_rounding(self, row: Row) -> bool:
        params = self._study.space.clean(row.params)
        near = self._index.pending_near(params) if row.outcome else []
        if len(near) > 1 and any(trial._params != near[0]._params for trial in near):
            numbers = [trial.number for trial in near]
            self._remark(row, f"could be any of the pending trials {numbers}, and is a new one. They stay pending.")
            return False
        if near:
            self._remark(row, f"was taken for the pending trial {near[0].number}, with its settings rounded.")
        return self._apply(row, near[0] if near else None, params)

    def _refuse_correction(self, row: Row) -> bool:
        """Refuse a new row, in a table that was imported before, that seems to stand in place of an old one."""
        if not (self.report.known and row.outcome) or row.state == "excluded":
            return False
        params = self._study.space.clean(row.params)
        alike = (t for t in self._unclaimed_by_result[brief(row.outcome.metrics)][:8] if _differences(t, params) == 1)
        old = self._done_at(params) or next((t for t in alike if t.number not in self._index.claimed), None)
        if old is None:
            return False
        self._index.claimed.add(old.number)
        raise InvalidValue(
            f"it looks like a corrected row: the table no longer has trial {old.number}, with {_result_of(old)} at "
            f"{in_words(old._params)}. If so, first `exclude({old.number})`. If it is another experiment, import it "
            f"from a table of its own."
        )

    @cached_property
    def _unclaimed_by_result(self) -> dict[str, list[Trial]]:
        found = defaultdict(list)
        for trial in self._unclaimed():
            found[brief(trial.metrics)].append(trial)
        return found

    def _unclaimed(self) -> list[Trial]:
        """Return the results that an earlier import may have brought, and that no row has matched so far."""
        told = (trial for trial in self._study.trials if trial._role == "told" and trial.state == "done")
        return [trial for trial in told if trial.number not in self._index.claimed]

    def _done_at(self, params: Params) -> Trial | None:
        return self._index.find(params, {}, lambda trial: trial.state == "done" and same(trial._params, params))

    def _as_new(self, row: Row) -> bool:
        if row.outcome is None or row.state == "excluded":
            return self._skip(row)
        number = len(self._study.trials) + self.report.added
        trial = told_trial(number, self._study.space.clean(row.params))
        record(self._study, self._transaction, trial, row.outcome, note=row.note)
        self._results[number] = row
        self.report.added += 1
        return True

    def _params(self, row: Row) -> Params | None:
        """Return the row's params, or skip a row that lacks both a parameter and a result."""
        try:
            return self._study.space.clean(row.params)
        except InvalidValue:
            if row.outcome and row.state != "excluded":
                raise
        self._skip(row)
        return None

    def _skip(self, row: Row) -> bool:
        if not row.has_value or row.state == "excluded":  # others were skipped with a remark
            self.report.blank.append(row.label)
        return True

    def _apply(self, row: Row, trial: Trial | None, params: Params) -> bool:
        if trial is None:
            return False
        outcome = row.outcome and _with_full_digits(row.outcome, trial)
        note = None if row.note is None or is_known_note(trial, row.note) else row.note
        if outcome is None or row.state == "excluded" or _has_result(trial, outcome, params):
            self._edit(row, trial, outcome, params, note)
        elif row.state == "failed" and row.has_value and trial.state != "done":
            raise InvalidValue("it is marked as failed, but has a value. Empty one of the two.")
        elif accepts(trial, outcome):
            record(self._study, self._transaction, trial, outcome, params, note)
            self._results[trial.number] = row
            self.report.completed += 1
        elif outcome.state == "failed" and _shows_value(trial, row) and same(trial._params, params):
            self._update(row, with_outcome(trial, outcome, note=note))
        else:
            has = f", with {in_words(trial.metrics)}" if trial.metrics else ""
            how = "`correct`" if same(trial._params, params) else f"`correct({trial.number}, ..., params=...)`"
            raise InvalidValue(
                f"trial {trial.number} is already {trial.state}{has}, at {in_words(trial._params)}. Change it with "
                f"{how}, or empty the row's number to add a new trial."
            )
        self._index.claimed.add(trial.number)
        self.matched.append((row, trial))
        return True

    def _edit(self, row: Row, trial: Trial, outcome: Outcome | None, params: Params, note: str | None) -> None:
        """Apply a row that has no new result."""
        earlier = versions(trial)
        if outcome and row.state != "excluded":
            self.report.known += 1
        else:
            self._skip(row)
        is_current = outcome is not None and trial.state == outcome.state and same(trial.metrics, outcome.metrics)
        if row.state == "excluded" and all(version.state != "excluded" for version in earlier):
            if outcome and not same(trial.metrics, outcome.metrics):  # the value goes on record first
                trial = with_outcome(trial, outcome, params)
            excluded = Outcome("excluded", reason=row.reason or "excluded in a table")
            self._update(row, with_outcome(trial, excluded, note=note))
        elif outcome and is_current and not any(same(version.stderrs, outcome.stderrs) for version in earlier):
            errors = trial.stderrs | outcome.stderrs
            with_errors = Outcome(trial.state, trial.metrics, errors, trial.reason, trial._fault)
            self._update(row, with_outcome(trial, with_errors, note=note))
        elif trial.state == "pending" and not (trial._runner or trial._attempts) and not same(trial._params, params):
            self._update(row, amended(trial, params, note))
        elif note is not None:
            self._update(row, amended(trial, None, note))
        is_new_reason = row.reason and all(folded(v.reason) != folded(row.reason) for v in earlier)
        if is_new_reason and trial.number not in self.changed:
            self._remark(row, f"has a reason that trial {trial.number} does not take. To keep it, make it the note.")
        if outcome is None and trial.state == "done" and row.state not in ("", "pending", "excluded"):
            how = f"`exclude({trial.number})`"
            self._remark(row, f"has no result, but trial {trial.number} still has its own. To drop that: {how}")
        if not any(same(version.params, params) for version in versions(self.changed.get(trial.number, trial))):
            self._remark(
                row, f"has other settings than trial {trial.number}, which is running or finished. They were left out."
            )
        elif outcome and not is_current and row.state != "excluded":
            how = f"`correct({trial.number}, ...)`"
            self._remark(row, f"has what trial {trial.number} had before it was corrected. To go back to that: {how}")

    def _update(self, row: Row, trial: Trial) -> None:
        self.changed[trial.number] = trial
        self.report.updated.append(row.label)

    def _review(self) -> None:
        study = self._study
        trials = [self.changed[number] for number in self._results]
        points = study.score(trials)
        is_listed = isinstance(study.space, Candidates)
        gone = [trial.number for trial in self._unclaimed()]
        if 0 < len(gone) < self.report.known:  # so this is the table that they came from
            self.report.remarks.append(
                f"The table has no result for trial {', '.join(first_few(list(map(str, gone))))}, which still counts. "
                f"If you have changed or deleted its row: `exclude({gone[0]})`"
            )
        for trial, point in zip(trials, points, strict=True):
            row = self._results[trial.number]
            if point is not None and (
                np.abs(point - 0.5).max() > 0.5 + 1e-9 or (is_listed and not study.space.feasible(point[None])[0])
            ):
                self.report.out_of_range.append(row.label)
            if not trial.feasible and trial.state != "failed":
                self.report.infeasible.append(row.label)
                self.report.why_infeasible.setdefault(_why_infeasible(trial, study.goals), []).append(row.label)
            if trial.number >= len(study.trials) and (old := self._done_at(trial._params)):
                self._index.claimed.add(old.number)
                self.replicates.append((row, old))
                advice = f"Both count, as replicates. If the row was meant to correct it: `exclude({old.number})`"
                self._remark(row, f"has the settings of trial {old.number}, which has {_result_of(old)}. {advice}")

    def _remark(self, row: Row, text: str) -> None:
        self.report.remarks.append(f"Row {row.label} {text}")


def is_known_note(trial: Trial, note: str) -> bool:
    """Detect a note that the trial has, though a spreadsheet may have respaced it."""
    return any(each.split() == note.split() for each in notes_of(trial))


def _result_of(trial: Trial) -> str:
    return f"{trial.metrics[VALUE]:g}" if list(trial.metrics) == [VALUE] else in_words(trial.metrics)


def _differences(trial: Trial, params: Params) -> int:
    return sum(not same(trial._params, {name: value}) for name, value in params.items())


def _has_result(trial: Trial, outcome: Outcome, params: Params) -> bool:
    return any(
        v.state == outcome.state and same(v.metrics, outcome.metrics) and same(v.params, params)
        for v in versions(trial)
    )


def _shows_value(trial: Trial, row: Row) -> bool:
    """Detect a row marked as failed that still shows the trial's value."""
    return trial.state == "done" and bool(row.failed_metrics) and same(trial.metrics, row.failed_metrics)


def _with_full_digits(outcome: Outcome, trial: Trial) -> Outcome:
    """Restore the trial's own digits in the metrics that a spreadsheet has rounded."""
    exact = {name: value for name, value in trial.metrics.items() if shows(value, outcome.metrics.get(name))}
    return replace(outcome, metrics=outcome.metrics | exact)


def _why_infeasible(trial: Trial, goals: Goals) -> str:
    metrics = goals.with_squares(trial.metrics)
    for name in goals.limited if trial._allowed else ():
        lower, upper = goals[name].bounds
        if name not in metrics:
            return f'"{name}" is not measured yet'
        if not lower <= metrics[name] <= upper:
            return f'"{name}" is ' + (f"below {lower:g}" if metrics[name] < lower else f"above {upper:g}")
    return "the settings break a constraint"
