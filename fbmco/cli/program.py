"""Any program as an objective."""

from __future__ import annotations

import difflib
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from fbmco.errors import InvalidValue
from fbmco.evaluation import Evaluation, check_timeout
from fbmco.evaluation.objective import describe_exit, read
from fbmco.evaluation.worker import kill_own_process_tree
from fbmco.problem import VALUE, Goals
from fbmco.space import Space
from fbmco.study.outcome import Outcome

_TAIL = 4000  # bytes to keep of each stream; a training log can be gigabytes
_LONGEST_LINE = 1_000_000  # bytes of a result, which may hold arrays
_POLL = 0.01  # seconds between polls of a program's output
_GRACE = 5.0  # seconds that a stopped program has to clean up
_STEP = re.compile(r"value\s*[:=]\s*([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf))", re.IGNORECASE)
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\ufeff]")
_NOT_STARTED = (126, 127)  # a shell's statuses for a command that cannot be run, or found
# What Python and argparse say of a mistake that no choice of params can cause.
_TYPO = re.compile(
    r"^(Syntax|Indentation|Name|Import|ModuleNotFound)Error|can't open file|No module named"
    r"|error: (unrecognized arguments|the following arguments are required)"
)


class Program:
    """An objective that runs a command in a worker, and reads the last line that it prints."""

    def __init__(self, command: list[str], space: Space, goals: Goals, timeout: float | None = None) -> None:
        self._goals = goals
        self._command = command
        self._names = space.names
        self._timeout = check_timeout(timeout)
        self._placeholder = re.compile(r"\{(" + "|".join(map(re.escape, space.names)) + r")\}")
        if not command:
            raise InvalidValue("There is no program to run. Put it after --, as in: -- python train.py --rate {rate}")
        if not self._placeholder.search(command[0]) and not shutil.which(command[0]):
            raise InvalidValue(f"There is no program {command[0]!r} that can be run. Check its path and permissions.")
        # Other braces belong to the program, unless they look like a misspelling of an unused parameter.
        unused = [name for name in space.names if not any(f"{{{name}}}" in argument for argument in command)]
        for word in set(re.findall(r"\{([\w.-]+)\}", " ".join(command))) - set(space.names):
            if meant := difflib.get_close_matches(word, unused, n=1):
                raise InvalidValue(f"The study has no parameter {{{word}}}. Did you mean {{{meant[0]}}}?")

    def __call__(self, params: Any) -> Evaluation:
        with self._started(params) as run:
            run.wait(self._timeout)
            if failure := run.failure(self._timeout):
                return failure
            line = _tail(run.output, _LONGEST_LINE).rpartition("\n")[2].strip()
            tails = run.tails()
        is_json = line.startswith(("{", "["))
        try:
            return read(json.loads(line) if is_json else float(line), self._goals)
        except (ValueError, RecursionError) as error:
            example = json.dumps(dict.fromkeys(self._goals, 0.5))
            form = "the result alone" if list(self._goals) == [VALUE] else f"a JSON object such as {example}"
            cause = f": {error}" if isinstance(error, InvalidValue) and is_json else ""
            summary = f"the last line of output must be {form}, but is {_last_line(line)!r}{cause}"
            return _failure(summary + tails, looks_like_typo=True)

    def steps(self, params: Any) -> Iterator[float | Evaluation]:
        """Yield the value of each line such as "value: 0.31" as it is printed, and then any failure."""
        with self._started(params, PYTHONUNBUFFERED="1") as run:
            count = 0
            for line in run.lines(self._timeout):
                if found := _STEP.fullmatch(_ESCAPES.sub("", line).strip()):
                    count += 1
                    yield float(found[1])
            if failure := run.failure(self._timeout):
                yield failure
            elif not count:
                yield _failure('it printed no line such as "value: 0.31"' + run.tails(), looks_like_typo=True)

    @contextmanager
    def _started(self, params: Any, **variables: str) -> Iterator[_Run]:
        if not isinstance(params, Mapping):
            params = dict(zip(self._names, params.tolist(), strict=True))
        environment = os.environ | variables | {"FBMCO_PARAMS": json.dumps(params, default=str)}
        with (
            _log() as (to_output, output),
            _log() as (to_errors, errors),
            subprocess.Popen(
                self._arguments(params), stdin=subprocess.DEVNULL, stdout=to_output, stderr=to_errors, env=environment
            ) as child,
        ):
            run = _Run(child, output, errors)
            try:
                yield run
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


@dataclass(frozen=True)
class _Run:
    """A running program. Its streams go to files, so it never waits for a reader."""

    child: subprocess.Popen[bytes]
    output: IO[bytes]
    errors: IO[bytes]

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self.child.wait(seconds if math.isfinite(seconds) else None)

    def lines(self, seconds: float) -> Iterator[str]:
        """Yield lines until exit or timeout. A progress bar's carriage return ends a line too."""
        deadline = time.monotonic() + seconds
        rest = b""
        while (has_exited := self.child.poll() is not None) or time.monotonic() < deadline:
            chunk = self.output.read(_LONGEST_LINE)
            *lines, rest = re.split(rb"[\r\n]", rest[-_TAIL:] + (chunk or b"\n" * has_exited))
            yield from (line.decode(errors="replace") for line in lines)
            if has_exited and not chunk:
                return
            self.wait(0 if chunk else _POLL)

    def failure(self, timeout: float) -> Evaluation | None:
        """Return any failure. A timeout kills the program but not the worker, so the output survives."""
        status = self.child.poll()
        if status is None:
            kill_own_process_tree()
            return Evaluation.timed_out(timeout, self.tails())
        if not status:
            return None
        last_line = _last_line(_tail(self.errors) or _tail(self.output))
        summary = describe_exit(status) + (f": {last_line}" if last_line else "")
        return _failure(summary + self.tails(), status in _NOT_STARTED or bool(_TYPO.search(last_line)))

    def tails(self) -> str:
        streams = {"Standard error": _tail(self.errors), "Standard output": _tail(self.output)}
        return "".join(f"\n{stream} ends:\n{text}" for stream, text in streams.items() if text)

    def terminate(self) -> None:
        """Terminate the process tree, with a grace period for cleaning up."""
        if self.child.poll() is None:
            descendants = psutil.Process().children(recursive=True)  # a wrapper script would not pass the signal on
            for process in descendants:
                with suppress(psutil.Error):
                    process.terminate()
            deadline = time.monotonic() + _GRACE
            while time.monotonic() < deadline and any(map(_is_running, descendants)):
                time.sleep(_POLL)
            kill_own_process_tree()


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    return False


@contextmanager
def _log() -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a temporary file for writing and for reading, with independent positions."""
    handle, path = tempfile.mkstemp(prefix="fbmco-")
    with ExitStack() as stack:
        stack.callback(Path(path).unlink, missing_ok=True)
        ends = stack.enter_context(open(handle, "wb")), stack.enter_context(open(path, "rb"))
        with suppress(OSError):  # at once where the system allows it, so that a kill leaves nothing behind
            os.unlink(path)
        yield ends


def _format(value: Any) -> str:
    """Format a value. argparse takes -6e-07 for an option, but -0.0000006 for a number."""
    if isinstance(value, float) and value < 0:
        return np.format_float_positional(value, trim="0")
    return str(value)


def _failure(reason: str, looks_like_typo: bool) -> Evaluation:
    advice = "If it fails only in places, have it print nan there and exit with status 0."
    return Evaluation(Outcome("failed", reason=reason), advice, looks_like_typo=looks_like_typo)


def _tail(file: IO[bytes], size: int = _TAIL) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
    lines = file.read().decode(errors="replace").splitlines()
    return _ESCAPES.sub("", "\n".join(lines)).strip()


def _last_line(text: str) -> str:
    return text.rpartition("\n")[2].strip()[:500]
