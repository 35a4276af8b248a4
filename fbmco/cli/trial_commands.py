"""The commands of a running study. The docstrings are the help."""

from __future__ import annotations

import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco._utils.checks import check_number
from fbmco.cli.assignments import (
    read_among,
    read_assignments,
    read_columns,
    read_cost,
    read_devices,
    read_shared,
    read_steps,
)
from fbmco.cli.goal_arguments import Entry, read_result
from fbmco.cli.output import as_object, print_lines, print_result, print_trials
from fbmco.cli.program import Program
from fbmco.cli.streams import readable
from fbmco.errors import InvalidValue
from fbmco.problem import SECONDS, VALUE, Goals
from fbmco.report.page import write_report
from fbmco.report.shell_terms import in_shell_terms
from fbmco.report.summary import describe_goals
from fbmco.space.summary import in_words
from fbmco.state.recording import find
from fbmco.trial import brief


def ask(
    study: str, count: int, budget: int | None, fix: list[str], among: list[str], shared: list[str], as_json: bool
) -> None:
    """Propose trials to evaluate.

    Their numbers have no more digits than matter. With --json, which is for programs, they are not rounded.
    """
    loop = fb.BOLoop.open(study)
    loop.budget = budget
    fixed = read_assignments(loop.space, fix, "To allow several values, write --among NAME=A,B.")
    listed, counts = read_among(loop.space, among), read_shared(loop.space, shared)
    asked = loop.ask_batch(count, fixed=fixed, among=listed, shared=counts, rounded=not as_json)
    print_trials(loop, asked, as_json, brief=True)
    if len(asked) < count:
        print(f"fbmco: only {len(asked)} untried points were left.", file=sys.stderr)


def tell(
    study: str,
    number: int,
    value: list[Entry],
    stderr: list[Entry],
    used: list[str],
    note: str | None,
    spent: float | None,
    as_json: bool,
) -> None:
    """Record a trial's result.

    With goals, name each metric: fbmco tell study.db 3 yield=71 purity=0.97 --stderr yield=2
    """
    loop = fb.BOLoop.open(study)
    trial = loop.tell(
        number, **read_result(loop, value, stderr), params=_used(loop, number, used), note=note, cost=spent
    )
    _confirm(trial, as_json)


def fail(study: str, number: int, reason: str, spent: float | None, as_json: bool) -> None:
    """Record that a trial gave no result."""
    _confirm(fb.BOLoop.open(study).fail(number, reason, cost=spent), as_json)


def run(
    study: str,
    budget: int | None,
    cost: str | None,
    steps: str | None,
    workers: int | None,
    devices: str | None,
    quiet: bool,
    trial_timeout: float | None,
    lease: float,
    template: list[str],
    read: list[str],
    program: list[str],
    as_json: bool,
) -> None:
    """Tune a program.

    Each {name} in its arguments becomes that parameter's value; no shell is involved. The result is
    the last line that it prints, and an exit status other than 0 is a failure. With goals that
    line is a JSON object, such as {"loss": 0.31, "seconds": 12}. For example:

      fbmco run study.db --budget 50 -- python train.py --rate {rate}

    With --steps, it prints a line such as "value: 0.31" after each step, or with goals a JSON
    object after "value:", and is pruned if it is unlikely to end best. The budget is then the
    cost of so many whole runs. {trial.number} is the trial's number, {trial.directory} a folder
    for its checkpoints, and {trial.step} the step from which to resume, which is usually 0.

    A solver that reads and writes files needs no script. It runs in the trial's directory, where
    each --template is written with {name} or {name:10.4f} filled in. --read takes the first number
    after the last occurrence of a label, in a file or in standard output (-):

      fbmco run beam.db --budget 60 --template beam.inp --read "stress=beam.out:Max stress" -- solver beam.inp
    """
    loop = fb.BOLoop.open(study)
    allowance = budget if cost is None else read_cost(cost)
    if not (allowance or loop.budget):
        raise InvalidValue("Say when to stop: --budget 50 for trials, or --cost 3600 for seconds.")
    given = read_steps(steps)
    count = given.count if isinstance(given, fb.Steps) else given or loop.steps
    objective = Program(program, loop.space, Goals.of(loop.goals), count, trial_timeout, template, read)
    if given is not None:  # only now, so that a mistyped program leaves the study as it was
        loop = fb.BOLoop.open(study, steps=given)
    options: dict[str, Any] = {"workers": workers, "devices": read_devices(devices), "progress": not quiet}
    # Always in workers, which end the program and all that it starts, however this process ends.
    print_result(loop.run(objective, allowance, trial_timeout=math.inf, lease=lease, **options), as_json)


def best(study: str, as_json: bool) -> None:
    """Show the best settings so far, and with several objectives the Pareto front."""
    print_result(fb.BOLoop.open(study).result(), as_json)


def trials(study: str, state: str | None, as_json: bool) -> None:
    """List the trials."""
    loop = fb.BOLoop.open(study)
    print_trials(loop, [trial for trial in loop.trials if state in (None, trial.state)], as_json)


def import_(study: str, table: str, column: list[str], as_json: bool, **options: Any) -> None:
    """Add the results in a table.

    It needs a column for each parameter and one of results. Results that the study already has are
    skipped, and if any row has an error, nothing is imported.
    """
    report = fb.BOLoop.open(study).import_table(table, columns=read_columns(column), **options)
    if as_json:
        print(json.dumps(vars(report) | {"remarks": list(map(in_shell_terms, report.remarks))}))
    else:
        print_lines(str(report).split("\n"))


def export(study: str, table: str, pending: bool, overwrite: bool) -> None:
    """Write the trials to a table.

    In a file that exists, your own columns, rows and sheets stay, and new trials are added below.
    """
    print(f"Wrote {fb.BOLoop.open(study).export_table(table, pending=pending, overwrite=overwrite)} trials to {table}.")


def report(study: str, page: str) -> None:
    """Write a study as one HTML page, with plots."""
    write_report(study, page)
    print_lines([f"Wrote {page}."])


def correct(
    study: str,
    number: int,
    value: list[Entry],
    stderr: list[Entry],
    used: list[str],
    note: str | None,
    spent: float | None,
    as_json: bool,
) -> None:
    """Replace a trial's result, keeping the old one on record."""
    loop = fb.BOLoop.open(study)
    trial = loop.correct(
        number, **read_result(loop, value, stderr), params=_used(loop, number, used), note=note, cost=spent
    )
    _confirm(trial, as_json)


def exclude(study: str, number: int, reason: str, as_json: bool) -> None:
    """Take a trial out of the search, keeping it on record."""
    _confirm(fb.BOLoop.open(study).exclude(number, reason), as_json)


def logs(study: str, number: int) -> None:
    """Show what a trial has printed, and where it raised an exception."""
    trial = find(fb.BOLoop.open(study)._study, number)
    try:
        printed = trial.log.read_bytes().decode(errors="replace") if trial.log else ""
    except OSError as error:
        raise fb.FbmcoError(f"Cannot read {trial.log}: {error.strerror}.") from error
    if not (printed or trial.traceback):
        print(f"fbmco: trial {number} is {trial.state}, and has no log or traceback here.", file=sys.stderr)
    for text in filter(None, (printed, trial.traceback)):
        print(readable(text.replace("\r\n", "\n").replace("\r", "\n")).removesuffix("\n"))


def enqueue(study: str, settings: list[str], as_json: bool) -> None:
    """Have some settings evaluated next, also in a study that is running. The search chooses any others."""
    loop = fb.BOLoop.open(study)
    print_trials(loop, [loop.enqueue(read_assignments(loop.space, settings))], as_json, brief=True)


def retry(study: str, numbers: list[int], failed: bool, as_json: bool) -> None:
    """Queue trials to be evaluated again, as after mending the program. Those that had failed are excluded."""
    loop = fb.BOLoop.open(study)
    if not (numbers or failed):
        raise InvalidValue("Say which trials: give their numbers, or --failed.")
    print_trials(loop, loop.retry(*numbers, *(t for t in loop.trials if failed and t.state == "failed")), as_json)


def to_optuna(study: str, storage: str, name: str | None, every: float | None) -> None:
    """Copy a study to an Optuna storage, as for optuna-dashboard.

    Run it again, or leave it running with --every, to bring the copy up to date:

      fbmco to-optuna study.db copy.db --every 10 &
      optuna-dashboard sqlite:///copy.db
    """
    from fbmco.optuna import to_optuna

    check_number("--every", 1 if every is None else every, low=0.1, high=1e6)
    loop = fb.BOLoop.open(study)
    title = Path(study).stem if os.path.isfile(os.path.expanduser(study)) else loop._study.storage.title
    copy = to_optuna(loop, storage, name or title)
    print(
        f'Copied {len(copy.trials)} trials to the Optuna study "{copy.study_name}" in {storage}.',
        flush=True,
    )
    while every:
        time.sleep(every)
        to_optuna(loop, storage, copy.study_name)


def from_optuna(study: str, storage: str, name: str | None, fill: list[str]) -> None:
    """Create a study with the trials of an Optuna study."""
    from fbmco.optuna import from_optuna
    from fbmco.optuna.importing import space_of
    from fbmco.optuna.storages import load

    theirs = load(storage, name)
    loop = from_optuna(theirs, storage=study, fill=read_assignments(space_of(theirs.trials), fill))
    print(f"Created {study}, {describe_goals(loop)}, with {len(loop.trials)} trials.")
    print_lines(in_words(loop.space))


def _used(loop: fb.BOLoop, number: int, texts: list[str]) -> dict[str, Any] | None:
    """Return the trial's params with the --set values, if any."""
    if not texts:
        return None
    own = next((trial._params for trial in loop.trials if trial.number == number), {})
    kept = {name: value for name, value in own.items() if name in loop.space.dimensions}
    return kept | read_assignments(loop.space, texts) if own else None


def _confirm(trial: fb.Trial, as_json: bool) -> None:
    measured = trial.value if trial.metrics.keys() - {SECONDS} == {VALUE} else brief(trial.metrics)
    details = [measured] * (trial.state == "done") + [trial.reason] * bool(trial.reason)
    state = "done, and not feasible" if trial.state == "done" and not trial.feasible else trial.state
    text = f"Trial {trial.number} is {state}: {'; '.join(map(str, details))}"
    print(json.dumps(as_object(trial)) if as_json else text)
