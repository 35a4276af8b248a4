"""A process that passes its input on, and copies it to the log of whichever trial is running.

A thread would not do: a C library that prints while it holds the GIL would wait for ever, and a crash would take its
last words with it. It imports nothing slow.
"""

from __future__ import annotations

import os
import signal
import threading
from contextlib import suppress

from fbmco._utils.files import inherit_permissions, make_folder

_LONGEST = 10_000_000  # bytes of a log
_START, _END = 1_000_000, 4_000_000  # what is kept of a longer one
_CHUNK = 65_536  # bytes
_GAP = b"\n[fbmco: a part of this log is left out]\n"
_lock = threading.Lock()


def append(path: str | bytes, text: bytes) -> None:
    """Add to a log, which is made at its first text. A log that cannot be written must not cost a result."""
    if not (path and text):
        return
    with suppress(OSError), _lock:
        if is_new := not os.path.exists(path := os.fsdecode(path)):
            make_folder(os.path.dirname(path))
        with open(path, "a+b") as file:
            file.write(text)
            if file.tell() > _LONGEST:
                file.seek(-_END, os.SEEK_END)
                end = file.read()
                file.truncate(_START)
                file.write(_GAP + end)
        if is_new:
            inherit_permissions(path)


def serve(token: str) -> None:
    """A null, the token, a path and a null in the input switch the log. An empty path is acknowledged on stderr."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a scheduler signals every process, and the job may still print
        signal.signal(number, signal.SIG_IGN)
    mark, waiting, log = b"\0" + token.encode(), b"", _Log(b"")
    with suppress(OSError):  # which is how a terminal's input ends
        while chunk := os.read(0, _CHUNK):
            waiting += chunk
            while (at := waiting.find(mark)) >= 0 and (end := waiting.find(b"\0", at + 1)) >= 0:
                _pass_on(waiting[:at], log)
                log.flush()
                log, waiting = _Log(waiting[at + len(mark) : end]), waiting[end + 1 :]
                if not log.path:
                    os.write(2, b".")
            if at < 0:  # the end may yet turn out to be the start of a mark
                at = waiting.rfind(b"\0", -len(mark))
                at = at if at >= 0 and mark.startswith(waiting[at:]) else len(waiting)
            _pass_on(waiting[:at], log)
            waiting = waiting[at:]
    log.flush()


class _Log:
    """It takes whole lines, so that the other stream's do not land in the midst of one."""

    def __init__(self, path: bytes) -> None:
        self.path, self._text = path, b""

    def write(self, text: bytes) -> None:
        text = self._text + text
        end = len(text) if len(text) > 2 * _CHUNK else max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
        append(self.path, text[:end])
        self._text = text[end:]

    def flush(self) -> None:
        append(self.path, self._text)
        self._text = b""


def _pass_on(text: bytes, log: _Log) -> None:
    log.write(text)
    with suppress(OSError):
        while text:
            text = text[os.write(1, text) :]
