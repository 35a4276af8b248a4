"""A running program: its output, how it failed, and how it is ended."""

from __future__ import annotations

import math
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import psutil

from fbmco.evaluation import Evaluation
from fbmco.evaluation.objective import describe_exit
from fbmco.evaluation.worker import kill_own_process_tree
from fbmco.state.outcome import Outcome

_TAIL = 4000  # bytes to keep of each stream; a training log can be gigabytes
LONGEST_LINE = 1_000_000  # bytes of a result, which may hold arrays
_POLL = 0.01  # seconds between polls of a program's output
_GRACE = 5.0  # seconds that a stopped program has to clean up
_KILLED = (-9, -15, 137, 143)  # SIGKILL and SIGTERM, as Python and as a shell give them
ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\ufeff]")
_NOT_STARTED = (126, 127)  # a shell's statuses for a command that cannot be run, or found
# What Python and argparse say of a mistake that no choice of params can cause.
_TYPO = re.compile(
    r"^(Syntax|Indentation|Name|Import|ModuleNotFound)Error|can't open file|No module named"
    r"|error: (unrecognized arguments|the following arguments are required)"
)


@dataclass(frozen=True)
class Process:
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
            chunk = self.output.read(LONGEST_LINE)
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
        last_line = last_line_of(tail(self.errors) or tail(self.output))
        summary = describe_exit(status) + (f": {last_line}" if last_line else "")
        failure = failed(summary + self.tails(), status in _NOT_STARTED or bool(_TYPO.search(last_line)))
        return replace(failure, was_killed=status in _KILLED)

    def tails(self) -> str:
        streams = {"Standard error": tail(self.errors), "Standard output": tail(self.output)}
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
def log_file() -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Open a temporary file for writing and for reading, with independent positions."""
    handle, path = tempfile.mkstemp(prefix="fbmco-")
    with ExitStack() as stack:
        stack.callback(Path(path).unlink, missing_ok=True)
        ends = stack.enter_context(open(handle, "wb")), stack.enter_context(open(path, "rb"))
        with suppress(OSError):  # at once where the system allows it, so that a kill leaves nothing behind
            os.unlink(path)
        yield ends


def failed(reason: str, looks_like_typo: bool) -> Evaluation:
    advice = "If it fails only in places, have it print nan there and exit with status 0."
    return Evaluation(Outcome("failed", reason=reason), advice, looks_like_typo=looks_like_typo)


def tail(file: IO[bytes], size: int = _TAIL) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
    lines = file.read().decode(errors="replace").splitlines()
    return ESCAPES.sub("", "\n".join(lines)).strip()


def last_line_of(text: str) -> str:
    return text.rpartition("\n")[2].strip()[:500]
