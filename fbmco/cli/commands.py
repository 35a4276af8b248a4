"""What each command does. The docstrings are the help."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco._checks import hint
from fbmco.cli.metrics import Entry, describe_aim, read_goals, read_result
from fbmco.cli.output import as_object, print_result, print_trials
from fbmco.cli.program import Program
from fbmco.errors import InvalidValue
from fbmco.goals import Goals
from fbmco.study import read_space
from fbmco.study.outcome import VALUE
from fbmco.study.storage.database import is_vacant
from fbmco.study.tables.cells import ChoiceReader, NumberReader
from fbmco.study.trial import brief


def init(study: str, space: str, maximize: bool, goal: list[str], **settings: Any) -> None:
    """Create a study.

    The space file has a table for each parameter:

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
    if not is_vacant(Path(study).expanduser().absolute()):
        raise InvalidValue(f"{study} already exists. Choose another name; to change a study's space, use fbmco update.")
    if goal and maximize:
        raise InvalidValue('Each goal has its own direction. Drop --maximize, and write --goal "NAME:maximize".')
    aim: dict[str, Any] = {"goals": read_goals(goal)} if goal else {"direction": "maximize" if maximize else "minimize"}
    loop = fb.BOLoop(read_space(space), storage=study, **aim, **settings)
    print(f"Created {study}, {describe_aim(loop)} over {', '.join(loop.space.names)}.")


def ask(study: str, count: int, fix: list[str], as_json: bool) -> None:
    """Propose trials to evaluate."""
    loop = fb.BOLoop.open(study)
    print_trials(loop, loop.ask_batch(count, fixed=_assignments(loop.space, fix)), as_json, brief=True)


def tell(study: str, number: int, value: list[Entry], stderr: list[Entry], note: str | None, as_json: bool) -> None:
    """Record a trial's result.

    With goals, name each metric: fbmco tell study.db 3 yield=71 purity=0.97 --stderr yield=2
    """
    loop = fb.BOLoop.open(study)
    _confirm(loop.tell(number, **read_result(loop, value, stderr), note=note), as_json)


def fail(study: str, number: int, reason: str, as_json: bool) -> None:
    """Record that a trial gave no result."""
    _confirm(fb.BOLoop.open(study).fail(number, reason), as_json)


def run(
    study: str,
    budget: int,
    steps: int | None,
    workers: int | None,
    trial_timeout: float | None,
    program: list[str],
    as_json: bool,
) -> None:
    """Tune a program.

    Each {name} in its arguments becomes that parameter's value; no shell is involved. The result is
    the last line that it prints, and an exit status other than 0 is a failure. With goals that
    line is a JSON object, such as {"loss": 0.31, "seconds": 12}. For example:

      fbmco run study.db --budget 50 -- python train.py --rate {rate}

    With --steps, it prints a line such as "value: 0.31" after each step, and is ended early if it is
    unlikely to end best. The budget is then the cost of so many whole runs.
    """
    loop = fb.BOLoop.open(study)
    runner = Program(program, loop.space, trial_timeout, Goals(loop.goals) if loop.goals else None)
    if steps is not None:  # only now, so that a mistyped program leaves the study as it was
        loop = fb.BOLoop.open(study, steps=steps)
    objective: Any = runner.steps if loop.steps else runner
    # Always in workers, which end the program and all that it starts, however this process ends.
    print_result(loop.run(objective, budget, workers=workers, trial_timeout=math.inf), as_json)


def best(study: str, as_json: bool) -> None:
    """Show the best settings so far, and with several objectives the front."""
    print_result(fb.BOLoop.open(study).result(), as_json)


def trials(study: str, state: str | None, as_json: bool) -> None:
    """List the trials."""
    loop = fb.BOLoop.open(study)
    print_trials(loop, [trial for trial in loop.trials if state in (None, trial.state)], as_json)


def import_(study: str, table: str, as_json: bool, **options: str | None) -> None:
    """Add the results in a table.

    It needs a column for each parameter and one of results. Results that the study already has are
    skipped, and if any row has a fault, nothing is imported.
    """
    report = fb.BOLoop.open(study).import_table(table, **options)
    print(json.dumps(vars(report)) if as_json else report)


def export(study: str, table: str, pending: bool, overwrite: bool) -> None:
    """Write the trials to a table."""
    print(f"Wrote {fb.BOLoop.open(study).export_table(table, pending=pending, overwrite=overwrite)} trials to {table}.")


def correct(study: str, number: int, value: list[Entry], stderr: list[Entry], note: str | None, as_json: bool) -> None:
    """Replace a trial's result, keeping the old one on record."""
    loop = fb.BOLoop.open(study)
    _confirm(loop.correct(number, **read_result(loop, value, stderr), note=note), as_json)


def exclude(study: str, number: int, reason: str, as_json: bool) -> None:
    """Take a trial out of the search, keeping it on record."""
    _confirm(fb.BOLoop.open(study).exclude(number, reason), as_json)


def update(study: str, space: str | None, fill: list[str], goal: list[str]) -> None:
    """Change the space or the goals, keeping the trials.

    The goals that are given replace all the earlier ones. In a study without goals the metric is named value.
    """
    if not (space or goal) or (fill and not space):
        raise InvalidValue("There is nothing to change. Give --space, with any --fill, or each --goal.")
    loop = fb.BOLoop.open(study)
    goals = read_goals(goal)
    if space:
        new = read_space(space)
        if loop.space.predicates:
            raise InvalidValue(
                f"{study} has constraints in Python, which a space file would drop. Use update_space there."
            )
        loop.update_space(new, fill=_assignments(new, fill))
        print(f"{study} now searches over {', '.join(new.names)}.")
    if goals:
        loop.update_goals(goals)
        print(f"{study} is now a study {describe_aim(loop)}.")


def _confirm(trial: fb.Trial, as_json: bool) -> None:
    measured = trial.value if trial.metrics.keys() == {VALUE} else brief(trial.metrics)
    details = [measured] * (trial.state == "done") + [trial.reason] * bool(trial.reason)
    state = "done, and not feasible" if trial.state == "done" and not trial.feasible else trial.state
    print(
        json.dumps(as_object(trial)) if as_json else f"Trial {trial.number} is {state}: {'; '.join(map(str, details))}"
    )


def _assignments(space: fb.Space, texts: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, equals, text in (assignment.partition("=") for assignment in texts):
        if not equals or name not in space.dimensions:
            raise InvalidValue(f"Expected NAME=VALUE for a parameter, but got {name!r}. {hint(name, space.names)}")
        dimension = space.dimensions[name]
        numbers = NumberReader(set(), ".", ".")
        if isinstance(dimension, fb.Categorical):
            values[name] = ChoiceReader(dimension)(text, False)
        else:
            values[name] = numbers.whole(text) if isinstance(dimension, fb.Integer) else numbers(text)
    return values
