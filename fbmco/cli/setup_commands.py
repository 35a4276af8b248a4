"""The commands that make a study, show its setup and change it. The docstrings are the help."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco.cli.assignments import (
    read_all_descriptors,
    read_assignments,
    read_columns,
    read_cost,
    read_guess,
    read_renames,
    read_replicate,
    read_steps,
)
from fbmco.cli.goal_arguments import read_goals
from fbmco.cli.output import print_lines
from fbmco.errors import InvalidValue
from fbmco.loop.from_table import start, table_space
from fbmco.loop.warm_start_inputs import is_gone, study_of
from fbmco.problem import VALUE
from fbmco.report.summary import describe_goals
from fbmco.space.candidates import with_descriptors
from fbmco.space.summary import in_words
from fbmco.storage import check_no_study, open_storage
from fbmco.storage.copying import copy_study
from fbmco.study.candidate_files import read_candidates
from fbmco.study.space_file import read_space, space_as_toml
from fbmco.tables.column_roles import Options
from fbmco.tables.exporting import replace_file
from fbmco.tables.space_inference import Declared
from fbmco.warm_start.user_priors import read_guesses

RESETTABLE = ["noisy", "replicate", "steps", "trial-directories", "guess", "learn-from", "descriptors"]


def init(
    study: str,
    space: str | None,
    candidates: str | None,
    table: str | None,
    parameters: list[str],
    levels: list[str],
    ignore: list[str],
    keep: list[str],
    mixture: list[str],
    goal: list[str],
    guess: list[str],
    learn_from: list[str],
    rename: list[str],
    descriptors: list[str],
    column: list[str],
    **flags: Any,
) -> None:
    """Create a study.

    From a table of results as it is, with a row for each experiment:

      fbmco init study.db --from results.csv --goal "Yield (%):maximize"

    It shows how it has read each column, or asks which are the --parameters if the table leaves a doubt.

    Or from a list of --candidates, or a --space file, which has a table for each parameter:

      [rate]
      type = "real"      # or "integer"; or "categorical", with choices = ["a", "b"]
      low = 1e-5
      high = 1.0
      log = true

    For several metrics, give each a goal. Quote them, as a shell would read < and > itself:

      --goal "yield:maximize" --goal "cost:minimize,<=40" --goal "purity:>=0.95"

    To reproduce measurements, give a number or a table's column, and their error:

      --goal "viscosity:match=40" --goal "curve:match=data.csv[signal],scale=0.1"
    """
    check_no_study(study, "; to change a study's space, use fbmco update")
    reading = _pop_options(flags)._replace(columns=read_columns(column))
    if not table and (levels or keep or mixture or column or reading.skip_odd_rows or (parameters and not candidates)):
        raise InvalidValue(
            "--parameters, --levels, --keep, --mixture, --column and --skip-odd-rows are for a table of results. "
            "Give it with --from."
        )
    goals = _goals(goal, flags["direction"], None if table else reading.value, reading)
    if table and not (goals or flags["direction"]):
        raise InvalidValue('Say which column is the result and which way is better, as in --goal "Yield (%):maximize".')
    listing = reading._replace(sheet=None) if table else reading
    given = _space(space, candidates, ignore, [*(goals or ()), reading.value or VALUE], listing, parameters, not table)
    options = _settings(flags)
    cost = options.pop("cost", None)
    declared = Declared(parameters, levels, ignore, keep, dict.fromkeys(mixture) or None)
    found = table_space(table, goals, reading, declared, given, cost) if table else None
    if (whole := found.space if found else given) is None:
        raise InvalidValue("A study needs parameters. Give --from a table of results, --space or --candidates.")
    whole = with_descriptors(whole, read_all_descriptors(whole, descriptors, reading))
    options.update(storage=study, budget=cost, goals=goals, learn_from=read_renames(whole, learn_from, rename))
    options["guesses"] = [read_guess(whole, text) for text in guess] or None
    if found:
        started = start(table, replace(found, space=whole), reading, options)
        print_lines([f"Created {study}, {describe_goals(started.loop)}.", *str(started).split("\n")])
        return
    loop = fb.BOLoop(whole, **options)
    if reading.value:
        loop.update_settings(label=reading.value)
    print_lines([f"Created {study}, {describe_goals(loop)} over {', '.join(loop.space.names)}."])
    print_lines(in_words(whole) if candidates or descriptors else [])


def show(study: str) -> None:
    """Show a study's goals, space and settings, and its warm start."""
    loop = fb.BOLoop.open(study)
    print_lines([f"A study {describe_goals(loop)}, with {len(loop.trials)} trials.", *in_words(loop.space)])
    print_lines(["Settings: " + " ".join(_as_flag(*pair) for pair in loop.settings.items() if pair[1] is not None)])
    if isinstance(loop.budget, fb.Cost):
        print_lines([f"Spent {loop._study.cost:.4g} of {loop.budget.allowance:g} {loop.budget.unit}."])
    print_lines(f"Guess: {', '.join(f'{name}={value}' for name, value in each.items())}" for each in loop.guesses)
    print_lines(f"Learns from {name}, with a trust of {share:.0%}." for name, share in loop.trust.items())


def copy(study: str, target: str) -> None:
    """Copy a study, whole, to a new file, directory or PostgreSQL URL.

      fbmco copy study.db studies/tuning/
      fbmco copy study.db "postgresql://user@host/database?study=tuning"

    It never overwrites a study. The trials' directories stay where they are, and the copy uses them.
    """
    copied = copy_study(open_storage(study), open_storage(target))
    print_lines([f"Copied {study} to {target}, with {len(copied.trials)} trials."])
    if folder := copied.settings.get("trial_directories"):
        print_lines([f"The trials' directories stay in {folder}."])


def space(study: str, file: str | None, overwrite: bool) -> None:
    """Write a study's space as TOML, to edit and then give to update --space."""
    text = space_as_toml(fb.BOLoop.open(study).space)
    if file is None:
        print(text, end="")
        return
    path = Path(os.path.realpath(os.path.expanduser(file)))
    if path.suffix.lower() != ".toml":
        raise InvalidValue(f"Cannot write the space to {file}: the name must end in .toml.")
    if os.path.isfile(path) and not overwrite and path.read_bytes() not in (b"", text.encode()):
        raise InvalidValue(f"{file} exists, and differs. Choose another name, or use --overwrite.")
    replace_file(path, text.encode())
    print_lines([f"Wrote {file}. After editing it: fbmco update {study} --space {file}"])


def update(
    study: str,
    space: str | None,
    candidates: str | None,
    ignore: list[str],
    fill: list[str],
    goal: list[str],
    guess: list[str],
    learn_from: list[str],
    rename: list[str],
    descriptors: list[str],
    value: str | None,
    reset: list[str],
    **flags: Any,
) -> None:
    """Change the space, the goals or any setting, keeping the trials.

    The goals, guesses or earlier studies that are given replace all the earlier ones.
    In a study without goals the metric is named value, or as its column was headed.
    """
    reading = _pop_options(flags)
    settings = (
        dict.fromkeys(flags.keys() & {name.replace("-", "_") for name in reset})
        | _settings(flags)
        | ({"label": value} if value else {})
    )
    if not any([space, candidates, goal, guess, learn_from, rename, descriptors, settings, reset]):
        raise InvalidValue("There is nothing to change. Give --space, each --goal, or see fbmco update --help.")
    if fill and not (space or candidates):
        raise InvalidValue("--fill is for a new parameter. Give it with --space or --candidates.")
    loop = fb.BOLoop.open(study)
    goals = _goals(goal, flags["direction"], value, reading)
    new = _space(space, candidates, ignore, [*(goals or loop.goals or ()), loop.label], reading) or loop.space
    if new is not loop.space and loop.space.predicates:
        raise InvalidValue(f"{study} has constraints in Python, which this would drop. Change it in Python.")
    # A list of candidates has no descriptors of its own, and keeps those of the last one.
    kept = {name: table for name, table in _descriptors(loop.space).items() if candidates and name in new.dimensions}
    kept = dict.fromkeys(_descriptors(new)) if "descriptors" in reset else kept
    new = with_descriptors(new, kept | read_all_descriptors(new, descriptors, reading))
    guesses = read_guesses(new, [read_guess(new, text) for text in guess])
    sources = read_renames(new, learn_from, rename)
    for path in learn_from:  # any error must come before any change
        if path not in loop.trust or not is_gone(path):
            study_of(path)
    if new is not loop.space:
        with warnings.catch_warnings():
            if learn_from or "learn-from" in reset:  # the sources that no longer fit are about to be replaced
                warnings.simplefilter("ignore", fb.NoEffectWarning)
            loop.update_space(new, fill=read_assignments(new, fill))
        print_lines([f"{study} now searches over {', '.join(new.names)}."])
    cost: Any = settings.get("cost")
    if others := {name: value for name, value in settings.items() if name != "cost"}:
        loop.update_settings(**others)  # before the goals, which may need another strategy
    if goals:
        loop.update_goals(goals)
        if any(t.metrics for t in loop.trials) and not any(t.metrics.keys() & goals for t in loop.trials):
            names = ", ".join(dict.fromkeys(name for trial in loop.trials for name in trial.metrics))
            print_lines([f"No trial has a result for these goals yet. They have: {names}."])
    loop.budget = cost  # after the goals, which its metric may need
    if goals or flags["direction"] or value:
        print_lines([f"{study} is now a study {describe_goals(loop)}."])
    loop.update_knowledge(
        guesses=guesses if guess or "guess" in reset else None,
        learn_from=sources or ([] if "learn-from" in reset else None),
    )
    if settings or reset or guess or learn_from:
        print_lines([f"Updated {study}. To see its setup: fbmco show {study}"])


def _pop_options(flags: dict[str, Any]) -> Options:
    return Options(**{name: flags.pop(name) for name in flags.keys() & Options._fields})


def _goals(texts: list[str], direction: str | None, label: str | None, reading: Options) -> Any:
    if texts and direction:
        raise InvalidValue(f'Each goal has its own direction. Drop --{direction}, and write --goal "NAME:{direction}".')
    if texts and label:
        raise InvalidValue("Each goal has its own name. Drop --value.")
    return read_goals(texts, reading) or None


def _space(
    file: str | None,
    candidates: str | None,
    ignore: list[str],
    results: list[str],
    reading: Options,
    parameters: Sequence[str] = (),
    is_only_table: bool = True,
) -> fb.Space | None:
    """Read the space. Unless the candidates are the only table, a column to `ignore` may be in the other."""
    if candidates:
        layout = {"sheet": reading.sheet, "decimal": reading.decimal, "encoding": reading.encoding}
        return read_candidates(
            candidates, parameters=parameters, ignore=ignore * is_only_table, results=results + ignore, **layout
        )
    if ignore and is_only_table:
        raise InvalidValue("--ignore drops a column of a table. To drop a parameter, take it out of the --space file.")
    return read_space(file) if file else None


def _descriptors(space: fb.Space) -> dict[str, Any]:
    return {
        name: dict(zip(dimension.choices, dimension.table, strict=True))
        for name, dimension in space.dimensions.items()
        if isinstance(dimension, fb.Categorical) and dimension.descriptors is not None
    }


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, fb.Replicate):
        value = ",".join(f"{kind}={count}" for kind, count in vars(value).items())
    if isinstance(value, fb.Steps):
        value = f"{value.count},keep={value.keep},nan={value.nan}"
    return f"--{'no-' * (not value)}{name}" if isinstance(value, bool) else f"--{name.replace('_', '-')} {value}"


def _settings(flags: dict[str, Any]) -> dict[str, Any]:
    readers: dict[str, Any] = {"replicate": read_replicate, "steps": read_steps, "cost": read_cost}
    return {
        name: readers[name](value) if name in readers else value for name, value in flags.items() if value is not None
    }
