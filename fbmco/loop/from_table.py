"""Create a study from an existing table of results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbmco._utils.messages import by_interface, option
from fbmco.errors import InvalidValue, SpaceExhausted
from fbmco.loop.loop import BOLoop
from fbmco.problem import Goal, Goals
from fbmco.space import Candidates, Categorical
from fbmco.space.candidates import with_descriptors
from fbmco.space.sampling import keys, sample_new
from fbmco.space.space import SpaceLike, as_space
from fbmco.space.summary import in_words
from fbmco.storage import check_no_study
from fbmco.tables.column_roles import Options
from fbmco.tables.import_report import ImportReport
from fbmco.tables.layout import folded
from fbmco.tables.space_inference import Inference, infer_space, left_out_in_words


@dataclass(frozen=True)
class Start:
    """A new `loop`, the columns that were `left_out` of its space and why, and the `report` of the import."""

    loop: BOLoop
    left_out: dict[str, str]
    report: ImportReport

    def __str__(self) -> str:
        lines = [f"  {line}" for line in in_words(self.loop.space)]
        lines += [left_out_in_words(self.left_out)] * bool(self.left_out)
        lines.append(f"If a column is on the wrong side, start again with {option('ignore')} or {option('keep')}.")
        return "\n".join([*lines, f"Imported {self.report.added:,} rows.", *str(self.report).split("\n")[1:]])


def from_table(
    table: Any,
    goals: Mapping[str, Goal] | None = None,
    *,
    ignore: Iterable[str] = (),
    keep: Iterable[str] = (),
    space: SpaceLike | None = None,
    descriptors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Start:
    """Make a study from a CSV file, an xlsx file or a DataFrame of results, and import its rows.

    Args:
        goals: A `Minimize`, `Maximize` or `Limit` for each column of results, by its heading.
        ignore: Columns that are no parameters. Row numbers, dates and free text are left out in any case.
        keep: Columns that are parameters, whatever they look like.
        space: The parameters, if they are known. By default each one's kind, range, scale and step are inferred.
        descriptors: Those of any column of choices, by its name.
        options: Those of `BOLoop`, such as `storage`, and those of `import_table`.
    """
    reading = Options(**{name: options.pop(name) for name in Options._fields if name in options})
    how = by_interface("BOLoop.open(path).import_table(table)", "fbmco import")
    check_no_study(options.get("storage"), f", or add to it with {how}")
    found = table_space(table, goals, reading, ignore, keep, space)
    described = replace(found, space=with_descriptors(found.space, descriptors or {}))
    return start(table, described, reading, options | {"goals": goals})


def table_space(
    table: Any,
    goals: Mapping[str, Goal] | None,
    reading: Options,
    ignore: Iterable[str],
    keep: Iterable[str],
    space: SpaceLike | None,
) -> Inference:
    parsed = Goals.of(goals or None)
    if space is None:
        return infer_space(table, parsed, reading, ignore, keep)
    if isinstance(space, Candidates):  # earlier results may be of choices that are no longer in stock
        listed = {n: set(map(folded, d.choices)) for n, d in space.dimensions.items() if isinstance(d, Categorical)}
        with suppress(InvalidValue):  # the import says what is wrong
            used = infer_space(table, parsed, reading, (), listed).space.dimensions
            others = {n: [c for c in getattr(used.get(n), "choices", ()) if folded(c) not in listed[n]] for n in listed}
            space = space.keeping(others)
    return Inference(as_space(space), {}, {})


def start(table: Any, found: Inference, reading: Options, loop_options: Mapping[str, Any]) -> Start:
    arguments = reading._replace(columns=found.columns | dict(reading.columns or {}))._asdict()
    # A dry run, so that a fault leaves no study behind.
    try:
        BOLoop(found.space, goals=loop_options["goals"]).import_table(table, dry_run=True, **arguments)
    except InvalidValue as error:
        advice = f" If that column is no setting, drop it with {option('ignore')}." if found.columns else ""
        raise InvalidValue(f"{error}{advice}") from None
    loop = BOLoop(found.space, **loop_options)
    report = loop.import_table(table, **arguments)
    report.remarks[:0] = found.remarks
    if loop_options.get("noisy") is None and _is_exhausted(loop):
        loop.update_settings(noisy=True)
        report.remarks.append(
            "Every combination has been tried, so proposals will repeat promising ones, to confirm them. For new "
            f"ones, widen the space with {by_interface('update_space', 'fbmco space and fbmco update')}."
        )
    return Start(loop, found.left_out, report)


def _is_exhausted(loop: BOLoop) -> bool:
    tried = set(keys(loop.space.encode(trial.params for trial in loop.trials)))
    try:
        sample_new(loop.space, 1, tried, np.random.default_rng(0))
    except SpaceExhausted:
        return True
    return False
