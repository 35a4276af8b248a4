"""What each command does. The docstrings are the help."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import fbmco as fb
from fbmco._checks import hint
from fbmco.cli.output import as_object, print_result, print_trials
from fbmco.cli.program import Program
from fbmco.errors import InvalidValue
from fbmco.study import read_space
from fbmco.study.storage.database import is_vacant
from fbmco.study.tables.cells import ChoiceReader, NumberReader


def init(study: str, space: str, maximize: bool, seed: int | None, strategy: str | None, noisy: bool | None) -> None:
    """Create a study.

    The space file has a table for each parameter:

      [rate]
      type = "real"      # or "integer"; or "categorical", with choices = ["a", "b"]
      low = 1e-5
      high = 1.0
      log = true
    """
    if not is_vacant(Path(study).expanduser().absolute()):
        raise InvalidValue(f"{study} already exists. Choose another name; to change a study's space, use fbmco update.")
    direction: Any = "maximize" if maximize else "minimize"
    loop = fb.BOLoop(read_space(space), direction=direction, seed=seed, strategy=strategy, noisy=noisy, storage=study)
    print(f"Created {study}, to {direction} over {', '.join(loop.space.names)}.")


def ask(study: str, count: int, fix: list[str], as_json: bool) -> None:
    """Propose trials to evaluate."""
    loop = fb.BOLoop.open(study)
    print_trials(loop.space, loop.ask_batch(count, fixed=_assignments(loop.space, fix)), as_json, brief=True)


def tell(study: str, number: int, value: float, stderr: float | None, note: str | None, as_json: bool) -> None:
    """Record a trial's result."""
    _confirm(fb.BOLoop.open(study).tell(number, value, stderr=stderr, note=note), as_json)


def fail(study: str, number: int, reason: str, as_json: bool) -> None:
    """Record that a trial gave no result."""
    _confirm(fb.BOLoop.open(study).fail(number, reason), as_json)


def run(
    study: str, budget: int, workers: int | None, trial_timeout: float | None, program: list[str], as_json: bool
) -> None:
    """Tune a program.

    Each {name} in its arguments becomes that parameter's value; no shell is involved. The result is
    the last line that it prints, and an exit status other than 0 is a failure. For example:

      fbmco run study.db --budget 50 -- python train.py --rate {rate}
    """
    loop = fb.BOLoop.open(study)
    objective = Program(program, loop.space, trial_timeout)
    # Always in workers, which end the program and all that it starts, however this process ends.
    print_result(loop.run(objective, budget, workers=workers, trial_timeout=math.inf), as_json)


def best(study: str, as_json: bool) -> None:
    """Show the best settings so far."""
    print_result(fb.BOLoop.open(study).result(), as_json)


def trials(study: str, state: str | None, as_json: bool) -> None:
    """List the trials."""
    loop = fb.BOLoop.open(study)
    print_trials(loop.space, [trial for trial in loop.trials if state in (None, trial.state)], as_json)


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


def correct(study: str, number: int, value: float, stderr: float | None, note: str | None, as_json: bool) -> None:
    """Replace a trial's result, keeping the old one on record."""
    _confirm(fb.BOLoop.open(study).correct(number, value, stderr=stderr, note=note), as_json)


def exclude(study: str, number: int, reason: str, as_json: bool) -> None:
    """Take a trial out of the search, keeping it on record."""
    _confirm(fb.BOLoop.open(study).exclude(number, reason), as_json)


def update(study: str, space: str, fill: list[str]) -> None:
    """Change the space, keeping the trials."""
    loop = fb.BOLoop.open(study)
    new = read_space(space)
    if loop.space.predicates:
        raise InvalidValue(f"{study} has constraints in Python, which a space file would drop. Use update_space there.")
    loop.update_space(new, fill=_assignments(new, fill))
    print(f"{study} now searches over {', '.join(new.names)}.")


def _confirm(trial: fb.Trial, as_json: bool) -> None:
    detail = trial.value if trial.state == "done" else trial.reason
    print(json.dumps(as_object(trial)) if as_json else f"Trial {trial.number} is {trial.state}: {detail}")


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
