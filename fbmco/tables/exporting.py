"""Writing trials to a table."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from fbmco._utils.global_state import optional_import, warn_at_caller
from fbmco.errors import FbmcoError, InvalidValue
from fbmco.problem import VALUE, Goals
from fbmco.space import Categorical, Space
from fbmco.space.space import fits_in_floats
from fbmco.state.study import Study
from fbmco.storage.serialization import describe
from fbmco.tables import delimited, layout, workbook
from fbmco.tables.column_roles import Role
from fbmco.tables.merging import ExistingTable
from fbmco.tables.metric_columns import as_numbers, number_names, other_arrays
from fbmco.trial import Trial

Columns = dict[Role, tuple[str, Callable[[Trial], Any]]]
"""Each column's heading, and how to fill it."""


def to_dataframe(space: Space, trials: Sequence[Trial], goals: Goals, study_name: str | None = None) -> Any:
    pandas = optional_import("pandas", "tables")
    columns = _columns(space, trials, goals, number_names(goals, trials, entries=True), study_name, None)
    header, *rows = _rows(columns, trials)
    frame = pandas.DataFrame(rows, columns=header, dtype=object)
    # Choices and long integers keep their own types, as pandas would turn None into NaN and 1 into 1.0.
    for (kind, name), (heading, _) in columns.items():
        if kind != "parameter" or fits_in_floats(space.dimensions[name]):
            is_mixed = kind in ("field", "detail")
            frame[heading] = frame[heading].infer_objects() if is_mixed else pandas.to_numeric(frame[heading])
    return frame if study_name else frame.iloc[:, :-1]


def export_table(study: Study, trials: Sequence[Trial], path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(os.path.realpath(os.path.expanduser(path)))
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise InvalidValue(f"Cannot export to {path}: the name must end in .csv, .tsv or .xlsx.")
    metrics = number_names(study.goals, study.trials, entries=True, cost=study.problem.cost)
    existing = ExistingTable(study, path) if os.path.isfile(path) and os.path.getsize(path) and not overwrite else None
    remarks: list[str] = []
    if existing and not existing.is_pure_export:
        columns = _columns(study.space, study.trials, study.goals, metrics, study.name, study.label)
        current = {trial.number: {role: fill(trial) for role, (_, fill) in columns.items()} for trial in study.trials}
        headings = {role: heading for role, (heading, _) in columns.items()}
        content, remarks = existing.merged(headings, current, [trial.number for trial in trials])
    else:
        rows = _rows(_columns(study.space, trials, study.goals, metrics, study.name, study.label), trials)
        try:
            content = workbook.write(rows) if suffix == ".xlsx" else delimited.write(rows, ",\t"[suffix == ".tsv"])
        except InvalidValue as error:
            raise InvalidValue(f"{path} was not written: {error}.") from None
    replace_file(path, content)
    if remarks:
        warn_at_caller(" ".join([f"{path} was written.", *remarks]), UserWarning)


def replace_file(path: Path, content: bytes) -> None:
    """Replace a file atomically, so that a failure leaves the old one whole."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        draft.write_bytes(content)
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise FbmcoError(f"Cannot write {path}: {error.strerror}. If a spreadsheet has it open, close it.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _rows(columns: Columns, trials: Sequence[Trial]) -> list[list[Any]]:
    header = [heading for heading, _ in columns.values()]
    return [header, *([fill(trial) for _, fill in columns.values()] for trial in trials)]


def _columns(
    space: Space, trials: Sequence[Trial], goals: Goals, metrics: list[str], study_name: str | None, label: str | None
) -> Columns:
    """Build the columns. With a `label` for the value they are for a file, where choices are text."""
    headings = layout.headings(space)
    spelled = {n: layout.labels(d) for n, d in space.dimensions.items() if isinstance(d, Categorical) and label}

    def cell(name: str, trial: Trial) -> Any:
        params = trial._params
        if name not in params or name not in spelled:
            return params.get(name)
        try:
            return spelled[name][int(space.dimensions[name].number(params[name]))]
        except InvalidValue:  # a choice that the space has lost
            return params[name] if isinstance(params[name], str) else describe(params[name])

    numbers = {trial.number: as_numbers(trial.metrics, goals) for trial in trials}
    errors = {trial.number: trial.stderrs for trial in trials}
    columns: Columns = {("field", field): (headings[field], attrgetter(field)) for field in layout.BEFORE}
    columns |= {("parameter", name): (name, partial(cell, name)) for name in space.names}
    for name, (of_values, of_errors) in layout.metric_headings(space, metrics, label or VALUE).items():
        columns["metric", name] = of_values, partial(_entry, numbers, name)
        if name == VALUE or any(name in trial.stderrs for trial in trials):
            columns["error", name] = of_errors, partial(_entry, errors, name)
    if any(trial._curve for trial in trials):
        columns["field", layout.STEPS] = headings[layout.STEPS], lambda trial: len(trial._curve)
    if goals.limited:
        is_taken = layout.FEASIBLE in (layout.folded(heading) for heading, _ in columns.values())
        heading = f"trial is {layout.FEASIBLE}" if is_taken else layout.FEASIBLE
        columns["field", layout.FEASIBLE] = heading, lambda trial: trial.feasible if trial.state == "done" else None
    columns |= {("field", field): (headings[field], attrgetter(field)) for field in layout.AFTER}
    details = {trial.number: layout.details_of(trial) | other_arrays(trial.metrics, goals) for trial in trials}
    for name in sorted({name for own in details.values() for name in own}):
        heading = name
        while layout.folded(heading) in {layout.folded(each) for each, _ in columns.values()}:
            heading = f"trial {heading}"
        columns["detail", name] = heading, partial(_entry, details, name)
    columns["field", "study"] = headings["study"], lambda trial: study_name
    return columns


def _entry(by_trial: dict[int, dict[str, Any]], name: str, trial: Trial) -> Any:
    return by_trial[trial.number].get(name)
