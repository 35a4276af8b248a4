"""Any program as an objective."""

from __future__ import annotations

import difflib
import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from fbmco.cli.process import ESCAPES, LONGEST_LINE, Process, failed, last_line_of, log_file, tail
from fbmco.errors import InvalidValue
from fbmco.evaluation import Evaluation, check_timeout
from fbmco.evaluation.objective import read
from fbmco.evaluation.running_trial import RunningTrial, current_trial
from fbmco.problem import VALUE, Goals
from fbmco.space import Space
from fbmco.trial import has_files

_STEP = re.compile(r"value\s*[:=]\s*([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf))", re.IGNORECASE)
_METRICS = re.compile(r"value\s*[:=]\s*(\{.*\})", re.IGNORECASE)
_OF_TRIAL = {f"trial.{name}": f"FBMCO_TRIAL_{name.upper()}" for name in ("number", "step", "directory")}


class Program:
    """An objective that runs a command in a worker, and reads the last line that it prints."""

    def __init__(
        self, command: list[str], space: Space, goals: Goals, steps: int | None, timeout: float | None = None
    ) -> None:
        self._steps = steps
        self._goals = goals
        self._command = command
        self._names = space.names
        self._timeout = check_timeout(timeout)
        self._placeholder = re.compile(r"\{(" + "|".join(map(re.escape, [*space.names, *_OF_TRIAL])) + r")\}")
        self._used = {name for argument in command for name in self._placeholder.findall(argument)}
        if not command:
            raise InvalidValue("There is no program to run. Put it after --, as in: -- python train.py --rate {rate}")
        if not self._placeholder.search(command[0]) and not shutil.which(command[0]):
            raise InvalidValue(f"There is no program {command[0]!r} that can be run. Check its path and permissions.")
        # Other braces belong to the program, unless they look like a misspelling of an unused parameter.
        unused = [name for name in space.names if name not in self._used]
        for word in set(re.findall(r"\{([\w.-]+)\}", " ".join(command))) - self._used:
            if meant := difflib.get_close_matches(word, unused, n=1):
                raise InvalidValue(f"The study has no parameter {{{word}}}. Did you mean {{{meant[0]}}}?")

    def __call__(self, params: Any) -> Evaluation | None:
        return self._with_steps(params) if self._steps else self._without_steps(params)

    def _without_steps(self, params: Any) -> Evaluation:
        with self._started(params) as (run, _):
            run.wait(self._timeout)
            if failure := run.failure(self._timeout):
                return failure
            line = tail(run.output, LONGEST_LINE).rpartition("\n")[2].strip()
            tails = run.tails()
        is_json = line.startswith(("{", "["))
        try:
            return read(json.loads(line) if is_json else float(line), self._goals)
        except (ValueError, RecursionError) as error:
            example = json.dumps(dict.fromkeys(self._goals, 0.5))
            form = "the result alone" if list(self._goals) == [VALUE] else f"a JSON object such as {example}"
            cause = f": {error}" if isinstance(error, InvalidValue) and is_json else ""
            summary = f"the last line of output must be {form}, but is {last_line_of(line)!r}{cause}"
            return failed(summary + tails, looks_like_typo=True)

    def _with_steps(self, params: Any) -> Evaluation | None:
        """Report each line such as "value: 0.31" as it is printed, and return any failure."""
        with self._started(params, PYTHONUNBUFFERED="1") as (run, trial):
            for value in filter(lambda value: value is not None, map(self._step_in, run.lines(self._timeout))):
                if trial._has_ended:
                    return None
                # After its last step a program that keeps files may yet save a model.
                if not (trial.report(value) or (trial.step == self._steps and self._keeps_files(trial))):
                    return None
            if (failure := run.failure(self._timeout)) or trial._step:
                return failure
            example = json.dumps(dict.fromkeys(self._goals, 0.31)) if len(self._goals) > 1 else "0.31"
            return failed(f'it printed no line such as "value: {example}"' + run.tails(), looks_like_typo=True)

    def _step_in(self, line: str) -> Any:
        """Return the number or, with goals, the JSON object that a line reports. None for any other line."""
        line = ESCAPES.sub("", line).strip()
        if self._goals.as_argument() and (found := _METRICS.fullmatch(line)):
            try:
                return json.loads(found[1])
            except (ValueError, RecursionError):
                raise InvalidValue(f"The line {line[:200]!r} is not JSON. Print it with json.dumps.") from None
        return float(found[1]) if (found := _STEP.fullmatch(line)) else None

    def _keeps_files(self, trial: RunningTrial) -> bool:
        return "trial.directory" in self._used or has_files(trial._directory)

    @contextmanager
    def _started(self, params: Any, **variables: str) -> Iterator[tuple[Process, RunningTrial]]:
        if not isinstance(params, Mapping):
            params = dict(zip(self._names, params.tolist(), strict=True))
        trial = current_trial()
        assert trial is not None
        # A command that takes the directory but not the step cannot resume, so its curve starts again.
        starts_again = "trial.directory" in self._used and "trial.step" not in self._used
        facts = dict(zip(_OF_TRIAL, (trial.number, 0 if starts_again else trial.step, trial._directory), strict=True))
        environment = os.environ | variables | {"FBMCO_PARAMS": json.dumps(params, default=str)}
        environment |= {_OF_TRIAL[name]: str(value) for name, value in facts.items()}
        arguments = self._arguments(facts | dict(params))
        with (
            _temporary_if_empty(trial._directory),
            log_file() as (to_output, output),
            log_file() as (to_errors, errors),
            subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=to_output, stderr=to_errors, env=environment
            ) as child,
        ):
            run = Process(child, output, errors)
            try:
                yield run, trial
            finally:
                run.terminate()

    def _arguments(self, params: Mapping[str, Any]) -> list[str]:
        """Fill in the params, dropping an argument with an inactive one, and the option before it."""
        arguments: list[str] = []
        for before, argument in zip(["", *self._command], self._command, strict=False):
            if all(name in params for name in self._placeholder.findall(argument)):
                arguments.append(self._placeholder.sub(lambda match: _format(params[match[1]]), argument))
            elif self._placeholder.fullmatch(argument) and re.fullmatch(r"--?\w[\w.-]*", before):
                arguments.pop()
        return arguments


@contextmanager
def _temporary_if_empty(directory: str) -> Iterator[None]:
    """Make a directory that the program may want, and remove it again if it has not."""
    with suppress(OSError):  # most programs need none
        os.makedirs(directory, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            os.rmdir(directory)


def _format(value: Any) -> str:
    """Format a value. argparse takes -6e-07 for an option, but -0.0000006 for a number."""
    if isinstance(value, float) and value < 0:
        return np.format_float_positional(value, trim="0")
    return str(value)
