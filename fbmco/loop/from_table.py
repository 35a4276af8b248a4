"""Create a study from an existing table of results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbmco.errors import InvalidValue, SpaceExhausted
from fbmco.loop.loop import BOLoop
from fbmco.problem import Cost, Goal, Goals
from fbmco.space import Candidates, Categorical
from fbmco.space.candidates import with_descriptors
from fbmco.space.sampling import keys, sample_new
from fbmco.space.space import SpaceLike, as_space
from fbmco.space.summary import in_words
from fbmco.storage import Transaction, check_no_study
from fbmco.tables.column_roles import Options
from fbmco.tables.import_report import ImportReport
from fbmco.tables.importing import Importer
from fbmco.tables.layout import folded
from fbmco.tables.space_inference import Declared, Inference, infer_space


@dataclass(frozen=True)
class Start:
    """A study that `from_table` has made. Print it to see how each column was read.

    Attributes:
        loop: The study, with the table's rows as trials.
        left_out: Why each column that is not a parameter was left out, by its heading.
        report: What became of the table's rows.
        others: What each other column was read as, such as the result, by its heading.
    """

    loop: BOLoop
    left_out: dict[str, str]
    report: ImportReport
    others: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        results = [f'"{heading}" ({what})' for heading, what in self.others.items()]
        unread = [f'"{heading}" ({why})' for heading, why in self.left_out.items() if heading not in self.others]
        sections = {
            "Parameters (`parameters=` names them; `mixture=` gives some a fixed total):": in_words(self.loop.space),
            "Results and remarks (`goals=` names a result):": results,
            "Left out:": unread,
        }
        lines = [line for title, own in sections.items() if own for line in (title, *(f"  {each}" for each in own))]
        return "\n".join([*lines, f"Imported {self.report.added:,} rows.", *str(self.report).split("\n")[1:]])


def from_table(
    table: Any,
    goals: Mapping[str, Goal] | None = None,
    *,
    parameters: Iterable[str] = (),
    levels: Iterable[str] = (),
    ignore: Iterable[str] = (),
    keep: Iterable[str] = (),
    mixture: str | Sequence[str] | Mapping[Any, float | None] | None = None,
    space: SpaceLike | None = None,
    descriptors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Start:
    """Make a study from a table of past results: infer its search space, and import its rows.

    Args:
        table: The path of a CSV, TSV or xlsx file, or a pandas DataFrame, with a row for each experiment.
        goals: A `Minimize`, `Maximize` or `Limit` for each column of results, by its heading. Without goals there is
            one such column, headed "value" or named by `value=`.
        parameters: The columns to search. By default they are inferred, if the table leaves no doubt.
        levels: Numeric columns that can take only the values that they have, such as stock concentrations.
        ignore: Columns that are not parameters. Row numbers, dates and notes are left out in any case.
        keep: Columns that are parameters, whatever they look like.
        mixture: Columns with a fixed total: `["A", "B", "C"]`, or with the total `"A,B,C=100"`, or for several
            `{("A", "B"): 100, ("C", "D"): None}`. Totals and other mixtures are inferred; with `[]`, none is.
        space: The search space, if it is known. By default each parameter's kind, range, scale and step are inferred.
        descriptors: The descriptors of any categorical column, by its name, as in `Categorical`.
        **options: The keyword arguments of `BOLoop`, such as `storage`, and those of `BOLoop.import_table` except
            `dry_run`.

    Returns:
        An object whose `loop` is the new study. Print it to see how each column was read.

    Raises:
        InvalidValue: If the table cannot be read, a row is invalid, or `storage` exists already. Also if it is in
            doubt which columns are parameters; the message then has the best guess.
        MissingExtra: If an xlsx file needs the `tables` extra.

    Examples:
        >>> import fbmco as fb
        >>> import pandas as pd
        >>> table = pd.DataFrame({"heat": [60, 85, 70], "solvent": ["THF", "DMF", "THF"], "yield": [41, 63, 70.5]})
        >>> loop = fb.from_table(table, {"yield": fb.Maximize()}).loop
        >>> loop.space.names, loop.result().value
        (('heat', 'solvent'), 70.5)
    """
    reading = Options(**{name: options.pop(name) for name in Options._fields if name in options})
    check_no_study(options.get("storage"), ", or add to it with `BOLoop.open(path).import_table(table)`")
    declared = Declared(parameters, levels, ignore, keep, mixture)
    found = table_space(table, goals, reading, declared, space, options.get("budget"))
    described = replace(found, space=with_descriptors(found.space, descriptors or {}))
    return start(table, described, reading, options | {"goals": goals})


def table_space(
    table: Any,
    goals: Mapping[str, Goal] | None,
    reading: Options,
    declared: Declared,
    space: SpaceLike | None,
    budget: int | Cost | None,
) -> Inference:
    parsed = Goals.of(goals or None)
    if space is None:
        return infer_space(table, parsed, reading, declared, budget if isinstance(budget, Cost) else None)
    if declared.levels or (declared.parameters and not isinstance(space, Candidates)):
        raise InvalidValue("`parameters=` and `levels=` are for a space that is inferred. Drop them, or the space.")
    if declared.mixture:
        raise InvalidValue("`mixture=` is for a space that is inferred. In a given one, make it a linear constraint.")
    if isinstance(space, Candidates):  # earlier results may be of choices that are no longer in stock
        listed = {n: set(map(folded, d.choices)) for n, d in space.dimensions.items() if isinstance(d, Categorical)}
        with suppress(InvalidValue):  # the import says what is wrong
            used = infer_space(table, parsed, reading, Declared(listed, mixture=[])).space.dimensions
            others = {n: [c for c in getattr(used.get(n), "choices", ()) if folded(c) not in listed[n]] for n in listed}
            space = space.keeping(others)
    return Inference(as_space(space), {}, {})


def start(table: Any, found: Inference, reading: Options, loop_options: Mapping[str, Any]) -> Start:
    reading = reading._replace(columns=found.columns | dict(reading.columns or {}))
    # A dry run, so that a fault leaves no study behind.
    try:
        importer = Importer(
            BOLoop(found.space, goals=loop_options["goals"], budget=loop_options.get("budget"))._study, table, reading
        )
        importer.plan(Transaction())
    except InvalidValue as error:
        is_in_parameter = any(f'"{heading}"' in str(error) for heading in found.columns.values())
        advice = " If that column is not a parameter, name those that are with `parameters=`." * is_in_parameter
        raise InvalidValue(f"{error}{advice}") from None
    loop = BOLoop(found.space, **loop_options)
    report = loop.import_table(table, **reading._asdict())
    report.remarks[:0] = found.remarks
    if loop_options.get("noisy") is None and _is_exhausted(loop):
        loop.update_settings(noisy=True)
        report.remarks.append(
            "Every combination has been tried, so proposals will repeat promising ones, to confirm them. For new "
            "ones, widen the space with `update_space`."
        )
    others, unused = importer.reader.roles.in_words()
    return Start(loop, dict.fromkeys(unused, "no parameter") | found.left_out, report, others)


def _is_exhausted(loop: BOLoop) -> bool:
    tried = set(keys(loop.space.encode(trial._params for trial in loop.trials)))
    try:
        sample_new(loop.space, 1, tried, np.random.default_rng(0))
    except SpaceExhausted:
        return True
    return False
