"""Writing trials to a table."""

from __future__ import annotations

import contextlib
import csv
import os
import re
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from fbmco._manners import optional_import
from fbmco.errors import FbmcoError, InvalidValue
from fbmco.goals import Goals
from fbmco.space import Categorical, Space
from fbmco.space.space import fits_in_floats
from fbmco.study.numbers import as_numbers, number_names
from fbmco.study.plain import describe
from fbmco.study.study import Study
from fbmco.study.tables import importing, layout
from fbmco.study.trial import Trial


def to_dataframe(space: Space, trials: Sequence[Trial], goals: Goals | None, study_name: str | None = None) -> Any:
    pandas = optional_import("pandas", "tables")
    metrics = number_names(goals, trials, entries=True)
    header, rows = _table(space, trials, goals, metrics, study_name)
    measured = {heading for pair in layout.metric_headings(space, metrics).values() for heading in pair}
    frame = pandas.DataFrame(rows, columns=header, dtype=object)
    # Choices and long integers keep their own types, as pandas would turn None into NaN and 1 into 1.0.
    for column in header:
        if column not in space.dimensions or fits_in_floats(space.dimensions[column]):
            numeric = column in space.dimensions or column in measured
            frame[column] = pandas.to_numeric(frame[column]) if numeric else frame[column].infer_objects()
    return frame if study_name else frame.iloc[:, :-1]


def export_table(study: Study, trials: Sequence[Trial], path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise InvalidValue(f"Cannot export to {path}: the name must end in .csv, .tsv or .xlsx.")
    if os.path.isfile(path) and not overwrite and importing.holds_new_results(study, path):
        raise InvalidValue(f"{path} may hold results that the study lacks. Import it first, or use overwrite.")
    header, rows = _table(
        study.space,
        trials,
        study.goals,
        number_names(study.goals, study.trials, entries=True),
        study.name,
        as_labels=True,
    )
    # Written beside the target and then moved, so that a failure leaves the old file whole.
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        if path.suffix.lower() == ".xlsx":
            _write_workbook(draft, [header, *rows])
        else:
            with draft.open("w", newline="", encoding="utf-8-sig") as file:  # Excel needs the mark to see UTF-8
                writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
                writer.writerows([layout.disarmed(cell) for cell in row] for row in [header, *rows])
        draft.replace(path)
    except OSError as error:
        raise FbmcoError(f"Cannot write {path}: {error.strerror}. If a spreadsheet has it open, close it.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _table(
    space: Space,
    trials: Sequence[Trial],
    goals: Goals | None,
    metrics: list[str],
    study_name: str | None,
    as_labels: bool = False,
) -> tuple[list[str], list[list[Any]]]:
    headings = layout.headings(space)
    spelled = {n: layout.labels(d) for n, d in space.dimensions.items() if isinstance(d, Categorical) and as_labels}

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
    # Each column's heading, and how to fill it.
    columns: dict[str, Callable[[Trial], Any]] = {headings[field]: attrgetter(field) for field in layout.BEFORE}
    columns |= {name: partial(cell, name) for name in space.names}
    for name, (of_values, of_errors) in layout.metric_headings(space, metrics).items():
        columns[of_values] = partial(_entry, numbers, name)
        if goals is None or any(name in trial.stderrs for trial in trials):
            columns[of_errors] = partial(_entry, errors, name)
    if any(trial._curve for trial in trials):
        columns[headings[layout.STEPS]] = lambda trial: len(trial._curve)
    if goals and goals.limited:
        is_taken = layout.FEASIBLE in map(layout.folded, columns)
        columns[f"trial is {layout.FEASIBLE}" if is_taken else layout.FEASIBLE] = lambda trial: (
            trial.feasible if trial.state == "done" else None
        )
    columns |= {headings[field]: attrgetter(field) for field in layout.AFTER}
    columns[headings["study"]] = lambda trial: study_name
    return list(columns), [[fill(trial) for fill in columns.values()] for trial in trials]


def _entry(by_trial: dict[int, dict[str, float]], name: str, trial: Trial) -> float | None:
    return by_trial[trial.number].get(name)


def _write_workbook(path: Path, rows: list[list[Any]]) -> None:
    openpyxl = optional_import("openpyxl", "tables")
    with path.open("wb") as file:
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet("trials")
        sheet.freeze_panes = "A2"
        for column, heading in enumerate(rows[0], 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = max(len(heading) + 2, 12)

        def cell(value: Any) -> Any:
            if isinstance(value, int) and abs(value) >= 10**15:  # a spreadsheet's numbers keep 15 digits
                value = str(value)
            if not isinstance(value, str):
                return value
            # The format's own escapes, for the characters that XML cannot hold.
            text = re.sub(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)", lambda m: f"_x{ord(m[0]):04X}_", value)
            made = openpyxl.cell.WriteOnlyCell(sheet, text)
            made.data_type = "s"  # openpyxl would take text that begins with = for a formula
            return made

        for row in rows:
            sheet.append([cell(value) for value in row])
        book.save(file)
