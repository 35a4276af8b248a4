"""Any program as an objective."""

from __future__ import annotations

import difflib
import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np

from fbmco._utils.files import make_folder
from fbmco.cli.process import Process, failed, last_line_of
from fbmco.cli.streams import LONGEST_LINE, Line, Stream
from fbmco.errors import InvalidValue
from fbmco.evaluation import Evaluation, check_timeout
from fbmco.evaluation.objective import read
from fbmco.evaluation.running_trial import RunningTrial, current_trial
from fbmco.problem import VALUE, Goals
from fbmco.space import Space

_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
_STEP = re.compile(rf"value\s*[:=]\s*{_NUMBER}$", re.IGNORECASE)
_STEP_WITH_GOALS = re.compile(rf"value\s*[:=]\s*(?:{_NUMBER}$|\{{)", re.IGNORECASE)
_TOO_LONG = f"a line with a result is past the limit of {LONGEST_LINE:,} bytes. Print fewer values, or fewer digits"
_OF_TRIAL = {f"trial.{name}": f"FBMCO_TRIAL_{name.upper()}" for name in ("number", "step", "directory", "worker")}


class Program:
    """An objective that runs a command in a worker, and reads the last line that it prints."""

    def __init__(
        self, command: list[str], space: Space, goals: Goals, steps: int | None, timeout: float | None = None
    ) -> None:
        self._steps = steps
        self._goals = goals
        self._command = command
        self._names, self._nesting = space.names, space.nesting
        self._timeout = check_timeout(timeout)
        known = [*space.names, *space.nesting.constants, *_OF_TRIAL]
        self._placeholder = re.compile(r"\{(" + "|".join(map(re.escape, known)) + r")\}")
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
            (line, is_too_long), tails = run.output.last_line(), run.tails()
        if is_too_long:
            return failed(_TOO_LONG + tails, looks_like_typo=True)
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
            for value in map(_step_in, run.lines(self._timeout)):
                if trial._has_ended:
                    return None
                if not (trial.report(value) or trial.step == self._steps):  # after that it may yet save a model
                    return None
            if (failure := run.failure(self._timeout)) or trial._step:
                return failure
            example = json.dumps(dict.fromkeys(self._goals, 0.31)) if len(self._goals) > 1 else "0.31"
            return failed(f'it printed no line such as "value: {example}"' + run.tails(), looks_like_typo=True)

    @contextmanager
    def _started(self, params: Any, **variables: str) -> Iterator[tuple[Process, RunningTrial]]:
        if not isinstance(params, Mapping):
            params = dict(zip(self._names, params.tolist(), strict=True))
        trial = current_trial()
        assert trial is not None
        step = trial.step if "trial.step" in self._used else 0  # nothing else shows that a program can resume
        facts = dict(zip(_OF_TRIAL, (trial.number, step, trial._directory, trial.worker), strict=True))
        environment = os.environ | variables | {"FBMCO_PARAMS": json.dumps(params, default=str)}
        environment |= {_OF_TRIAL[name]: str(value) for name, value in facts.items()}
        arguments = self._arguments(facts | self._nesting.constants | self._nesting.flat(params))
        step_line = _STEP_WITH_GOALS if self._goals.as_argument() else _STEP
        with (
            _temporary_if_empty(trial._directory),
            closing(Stream(step_line, self._steps + 1 if self._steps else 0, trial._log)) as output,
            closing(Stream(log=trial._log)) as errors,
            subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=output.pipe, stderr=errors.pipe, env=environment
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


def _step_in(line: Line) -> Any:
    """Return the number or the JSON object that a step's line reports."""
    if line.is_too_long:
        raise InvalidValue(_TOO_LONG)
    value = re.split("[:=]", line.text, maxsplit=1)[1].strip()
    try:
        return json.loads(value) if value.startswith("{") else float(value)
    except (ValueError, RecursionError):
        raise InvalidValue(f"The line {line.text[:200]!r} is not JSON. Print it with json.dumps.") from None


@contextmanager
def _temporary_if_empty(directory: str) -> Iterator[None]:
    """Make a directory that the program may want, and remove it again if it has not."""
    with suppress(OSError):  # most programs need none
        make_folder(directory)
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
