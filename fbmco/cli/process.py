"""A running program: its output, how it failed, and how it is ended."""

from __future__ import annotations

import math
import queue
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import psutil

from fbmco.cli.streams import Line, Stream
from fbmco.evaluation import Evaluation
from fbmco.evaluation.objective import describe_exit, ending_of
from fbmco.evaluation.worker import kill_own_process_tree
from fbmco.state.outcome import Outcome

_POLL = 0.01  # seconds between polls of a program's output
_GRACE = 5.0  # seconds that a stopped program has to clean up
_NOT_STARTED = (126, 127)  # a shell's statuses for a command that cannot be run, or found
# What Python and argparse say of a mistake that no choice of params can cause.
_TYPO = re.compile(
    r"^(Syntax|Indentation|Name|Import|ModuleNotFound)Error|can't open file|No module named"
    r"|error: (unrecognized arguments|the following arguments are required)"
)


@dataclass(frozen=True)
class Process:
    child: subprocess.Popen[bytes]
    output: Stream
    errors: Stream

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self.child.wait(seconds if math.isfinite(seconds) else None)

    def lines(self, seconds: float) -> Iterator[Line]:
        """Yield the lines that were selected from its output, until it exits or the time is up."""
        deadline = time.monotonic() + seconds
        while self.child.poll() is None:
            if time.monotonic() >= deadline:
                return
            with suppress(queue.Empty):
                yield self.output.lines.get(timeout=_POLL)
        self.output.close()
        while not self.output.lines.empty():
            yield self.output.lines.get()

    def failure(self, timeout: float) -> Evaluation | None:
        """Return any failure. A timeout kills the program but not the worker, so the output survives."""
        status = self.child.poll()
        if status is None:
            kill_own_process_tree()
            return Evaluation.timed_out(timeout, self.tails())
        if not status:
            return None
        last_line = last_line_of(self.errors.tail() or self.output.tail())
        summary = describe_exit(status) + (f": {last_line}" if last_line else "")
        failure = failed(summary + self.tails(), status in _NOT_STARTED or bool(_TYPO.search(last_line)))
        return replace(failure, ending=ending_of(status))

    def tails(self) -> str:
        streams = {"Standard error": self.errors.tail(), "Standard output": self.output.tail()}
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


def failed(reason: str, looks_like_typo: bool) -> Evaluation:
    advice = "If it fails only in places, have it print nan there and exit with status 0."
    return Evaluation(Outcome("failed", reason=reason), advice, looks_like_typo=looks_like_typo)


def last_line_of(text: str) -> str:
    return text.rpartition("\n")[2].strip()[:500]
