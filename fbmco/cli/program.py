"""Any program as an objective."""

from __future__ import annotations

import difflib
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from typing import IO, Any

from fbmco.errors import InvalidValue
from fbmco.loop.evaluation import kill_descendants
from fbmco.space import Space

_TAIL = 8192  # bytes of output to look at; a training log can be gigabytes


class ProgramFailed(Exception):
    """The program ended with a status other than 0."""


class Program:
    """Runs a command with params in its arguments, and reads the last line that it prints."""

    def __init__(self, command: list[str], space: Space) -> None:
        self._command, self._names = command, space.names
        self._placeholder = re.compile(r"\{(" + "|".join(map(re.escape, space.names)) + r")\}")
        if not command:
            raise InvalidValue("There is no program to run. Put it after --, as in: -- python train.py --rate {rate}")
        if not self._placeholder.search(command[0]) and not shutil.which(command[0]):
            raise InvalidValue(f"There is no program {command[0]!r} that can be run. Check its path and permissions.")
        # Other braces belong to the program, unless they look like a slip for a parameter that is left out.
        unused = [name for name in space.names if not any(f"{{{name}}}" in argument for argument in command)]
        for word in set(re.findall(r"\{([\w.-]+)\}", " ".join(command))) - set(space.names):
            if meant := difflib.get_close_matches(word, unused, n=1):
                raise InvalidValue(f"The study has no parameter {{{word}}}. Did you mean {{{meant[0]}}}?")

    def __call__(self, params: Any) -> float:
        if not isinstance(params, Mapping):
            params = dict(zip(self._names, params.tolist(), strict=True))
        environment = os.environ | {"FBMCO_PARAMS": json.dumps(params, default=str)}
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            command = self._arguments(params)
            with subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, env=environment
            ) as child:
                try:
                    status = child.wait()
                except KeyboardInterrupt:
                    kill_descendants(child.pid)
                    child.kill()
                    raise
            if status:
                raise ProgramFailed(f"exit status {status}: {_last_line(errors) or _last_line(output)}")
            line = _last_line(output)
        try:
            return float(line)
        except ValueError:
            raise InvalidValue(f"the last line of output must be the result alone, but is {line!r}") from None

    def _arguments(self, params: Mapping[str, Any]) -> list[str]:
        """An argument with an inactive parameter is left out, and with it the option that it is the value of."""
        arguments: list[str] = []
        for before, argument in zip(["", *self._command], self._command, strict=False):
            if all(name in params for name in self._placeholder.findall(argument)):
                arguments.append(self._placeholder.sub(lambda match: str(params[match[1]]), argument))
            elif self._placeholder.fullmatch(argument) and re.fullmatch(r"--?\w[\w.-]*", before):
                arguments.pop()
        return arguments


def _last_line(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|\ufeff", "", file.read().decode(errors="replace"))
    return (text.strip().splitlines() or [""])[-1].strip()[:500]
