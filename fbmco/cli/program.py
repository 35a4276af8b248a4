"""Any program as an objective."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fbmco._utils.files import make_folder
from fbmco.cli.placeholders import OF_TRIAL, Placeholders
from fbmco.cli.process import Process, failed, last_line_of
from fbmco.cli.solver_output import NUMBER, STANDARD_OUTPUT, as_float, parse_readings, read_metrics
from fbmco.cli.streams import LONGEST_LINE, Line, Stream
from fbmco.cli.templates import Template, moved_to_trial
from fbmco.errors import InvalidValue
from fbmco.evaluation import Evaluation, check_timeout
from fbmco.evaluation.objective import read
from fbmco.evaluation.running_trial import RunningTrial, current_trial
from fbmco.problem import VALUE, Goals
from fbmco.space import Space
from fbmco.state.outcome import Outcome

_NUMBER = rf"(?:{NUMBER}|[+-]?(?:nan|inf))"
_STEP = re.compile(rf"value\s*[:=]\s*{_NUMBER}$", re.IGNORECASE)
_STEP_WITH_GOALS = re.compile(rf"value\s*[:=]\s*(?:{_NUMBER}$|\{{)", re.IGNORECASE)
_TOO_LONG = f"a line with a result is past the limit of {LONGEST_LINE:,} bytes. Print fewer values, or fewer digits"


class Program:
    """An objective that runs a command in a worker. It reads the last line that is printed, or the `readings`.

    With `templates`, or a file to read, the command runs in the trial's directory.
    """

    def __init__(
        self,
        command: list[str],
        space: Space,
        goals: Goals,
        steps: int | None,
        timeout: float | None = None,
        templates: Sequence[str] = (),
        readings: Sequence[str] = (),
    ) -> None:
        self._steps = steps
        self._goals = goals
        self._command = command
        self._names, self._nesting = space.names, space.nesting
        self._timeout = check_timeout(timeout)
        self._placeholders = placeholders = Placeholders(space)
        self._templates = [Template(path, placeholders) for path in templates]
        self._readings = parse_readings(list(readings), goals)
        self._outputs = {reading.file for reading in self._readings} - {STANDARD_OUTPUT}
        if not command:
            raise InvalidValue("There is no program to run. Put it after --, as in: -- python train.py --rate {rate}")
        if not placeholders.names_in(command[0]) and not shutil.which(command[0]):
            raise InvalidValue(f"There is no program {command[0]!r} that can be run. Check its path and permissions.")
        if steps and readings:
            raise InvalidValue('--read gives one result. With steps, print a line such as "value: 0.31" after each.')
        if len({template.path.name for template in self._templates}) < len(templates):
            raise InvalidValue("Two templates have one name, but each goes into the trial's directory. Rename one.")
        for argument in command:
            placeholders.check(argument, f"The argument {argument[:80]!r}")
        texts = [*command, *(template.text for template in self._templates)]
        placeholders.check_spelling(texts, must_use_all=bool(templates))
        self._can_resume = any("trial.step" in placeholders.names_in(text) for text in texts)
        self._runs_in_directory = bool(self._templates or self._outputs)
        self._copies: dict[str, str] = {}
        if self._runs_in_directory:
            self._command, self._copies = moved_to_trial(command, self._templates, self._outputs)

    def __call__(self, params: Any) -> Evaluation | None:
        if self._readings:
            return self._with_readings(params)
        return self._with_steps(params) if self._steps else self._without_steps(params)

    def _with_readings(self, params: Any) -> Evaluation:
        with tempfile.TemporaryFile(buffering=0) as printed:
            reads_output = any(reading.file == STANDARD_OUTPUT for reading in self._readings)
            with self._started(params, printed if reads_output else None) as (run, trial):
                run.wait(self._timeout)
                if failure := run.failure(self._timeout):
                    return failure
                tails = run.tails()
            try:
                metrics = read_metrics(self._readings, Path(trial._directory), printed)
                return read(metrics if self._goals.as_argument() else metrics[VALUE], self._goals)
            except InvalidValue as error:
                advice = "Compare --read with the files in the trial's directory."
                return Evaluation(Outcome("failed", reason=f"{error}{tails}"), advice)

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
            return read(json.loads(line) if is_json else as_float(line), self._goals)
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
    def _started(
        self, params: Any, copy: IO[bytes] | None = None, **variables: str
    ) -> Iterator[tuple[Process, RunningTrial]]:
        if not isinstance(params, Mapping):
            params = dict(zip(self._names, params.tolist(), strict=True))
        trial = current_trial()
        assert trial is not None
        step = trial.step if self._can_resume else 0
        directory = Path(os.path.abspath(trial._directory))
        facts = dict(zip(OF_TRIAL, (trial.number, step, directory, trial.worker), strict=True))
        environment = os.environ | variables | {"FBMCO_PARAMS": json.dumps(params, default=str)}
        environment |= {f"FBMCO_{name.upper().replace('.', '_')}": str(value) for name, value in facts.items()}
        values = facts | self._nesting.constants | self._nesting.flat(params)
        if self._runs_in_directory:
            self._prepare(directory, values)
            environment["PWD"] = str(directory)
        step_line = _STEP_WITH_GOALS if self._goals.as_argument() else _STEP
        with (
            _temporary_if_empty(trial._directory),
            closing(Stream(step_line, self._steps + 1 if self._steps else 0, trial._log, copy)) as output,
            closing(Stream(log=trial._log)) as errors,
            subprocess.Popen(
                self._arguments(values),
                stdin=subprocess.DEVNULL,
                stdout=output.pipe,
                stderr=errors.pipe,
                env=environment,
                cwd=directory if self._runs_in_directory else None,
            ) as child,
        ):
            run = Process(child, output, errors)
            try:
                yield run, trial
            finally:
                run.terminate()

    def _prepare(self, directory: Path, values: Mapping[str, Any]) -> None:
        make_folder(str(directory))
        for name in self._outputs:  # an earlier attempt's would pass for this one's
            (directory / name).unlink(missing_ok=True)
        for name, source in self._copies.items():
            make_folder(str((directory / name).parent))
            shutil.copyfile(source, directory / name)
        for template in self._templates:
            template.write(directory, values)

    def _arguments(self, params: Mapping[str, Any]) -> list[str]:
        """Fill in the params, dropping an argument with an inactive one, and the option before it."""
        arguments: list[str] = []
        for before, argument in zip(["", *self._command], self._command, strict=False):
            if (filled := self._placeholders.filled(argument, params)) is not None:
                arguments.append(filled)
            elif self._placeholders.is_one(argument) and re.fullmatch(r"--?\w[\w.-]*", before):
                arguments.pop()
        return arguments


def _step_in(line: Line) -> Any:
    """Return the number or the JSON object that a step's line reports."""
    if line.is_too_long:
        raise InvalidValue(_TOO_LONG)
    value = re.split("[:=]", line.text, maxsplit=1)[1].strip()
    try:
        return json.loads(value) if value.startswith("{") else as_float(value)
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
