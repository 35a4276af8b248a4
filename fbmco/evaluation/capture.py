"""Copy what an evaluation prints to its trial's log, while it still goes where it went before."""

from __future__ import annotations

import contextlib
import ctypes
import os
import secrets
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fbmco._utils.tee import append

# It stands in for the package, whose own import takes a third of a second.
_BOOTSTRAP = """
import os, sys
if hasattr(os, "fork") and os.fork():  # so that an objective which waits for all its children does not wait for this
    os._exit(0)
sys.modules["fbmco"] = package = type(sys)("fbmco")
package.__path__ = [sys.argv[1]]
from fbmco._utils.tee import serve
serve(sys.argv[2])
"""


class Capture:
    """Stand-ins for standard output and standard error, by descriptor, with a `tee` process behind each."""

    def __init__(self) -> None:
        self._token = secrets.token_hex(16)
        self._tees: dict[int, subprocess.Popen[bytes]] = {}
        self.descriptors: dict[int, int] = {}
        with contextlib.suppress(OSError):  # a closed stream has nothing to copy
            self.descriptors[1] = self._start(1)
            # If both go to one place, one pipe keeps their order.
            self.descriptors[2] = self.descriptors[1] if os.path.sameopenfile(1, 2) else self._start(2)
        for tee in self._tees.values() if hasattr(os, "fork") else ():
            tee.wait()

    def _start(self, target: int) -> int:
        os.fstat(target)
        reading, writing = _terminal_like(target) if os.isatty(target) and sys.platform != "win32" else os.pipe()
        command = [sys.executable, "-I", "-S", "-c", _BOOTSTRAP, str(Path(__file__).parents[1]), self._token]
        with open(reading, "rb") as source:
            tee = subprocess.Popen(
                command, 0, stdin=source, stdout=target, stderr=subprocess.PIPE, start_new_session=True
            )
        self._tees[writing] = tee
        return writing

    def switch_to(self, log: str) -> None:
        """Copy to a log from now on. Without one, wait until all that was printed so far is in the last."""
        for descriptor, tee in self._tees.items():
            with contextlib.suppress(OSError):
                os.write(descriptor, b"\0" + self._token.encode() + os.fsencode(log) + b"\0")
                if not log and tee.stderr:
                    tee.stderr.read(1)

    def close(self) -> None:
        """Let each tee end, once no process that the objective has started can print any more."""
        for descriptor, tee in self._tees.items():
            os.close(descriptor)
            if tee.stderr:
                tee.stderr.close()
        self._tees = {}

    @contextlib.contextmanager
    def standing_in(self) -> Iterator[dict[int, int]]:
        """Redirect this process's own streams, and give the real ones."""
        real = {target: os.dup(target) for target in self.descriptors}
        try:
            with redirected(self.descriptors, real):
                yield real
        finally:
            for descriptor in real.values():
                os.close(descriptor)


@contextlib.contextmanager
def redirected(during: dict[int, int], after: dict[int, int]) -> Iterator[None]:
    def point(descriptors: dict[int, int]) -> None:
        flush_output()
        for target, descriptor in descriptors.items():
            os.dup2(descriptor, target)

    try:
        point(during)
        yield
    finally:
        point(after)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):  # absent, broken or closed
            stream.flush()
    if sys.platform != "win32":
        ctypes.CDLL(None).fflush(None)  # printf has a buffer of its own


def _terminal_like(target: int) -> tuple[int, int]:
    """Open a pseudo-terminal, so that colours, progress bars and debuggers behave as on the real one."""
    import termios
    import tty

    reading, writing = os.openpty()
    tty.setraw(writing)
    termios.tcsetwinsize(writing, termios.tcgetwinsize(target))
    return reading, writing


class _Copying:
    """A Python stream that also writes to a log. It works on after the trial, as a logging handler may have kept it."""

    def __init__(self, stream: Any, log: str) -> None:
        self._stream, self.log = stream, log

    def write(self, text: str) -> Any:
        written = self._stream.write(text)
        append(self.log, text.encode(errors="backslashreplace"))
        return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def copying_python_streams(log: str, captured: dict[int, int]) -> Iterator[None]:
    """Copy the streams that do not lead to a `captured` descriptor, as a notebook's do not."""
    copies = {}
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        stream = getattr(sys, name)
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if stream.fileno() == descriptor and descriptor in captured:
                continue
        if stream is not None:
            copies[name] = _Copying(stream, log)
            setattr(sys, name, copies[name])
    try:
        yield
    finally:
        for name, copy in copies.items():
            copy.log = ""
            if getattr(sys, name) is copy:
                setattr(sys, name, copy._stream)
