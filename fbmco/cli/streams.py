"""What a program prints, in bounded memory: a training log can be gigabytes."""

from __future__ import annotations

import os
import queue
import re
import secrets
import threading
from typing import IO, NamedTuple

from fbmco._utils.tee import append

LONGEST_LINE = 1_000_000  # bytes of a result or a step, which may hold arrays
_CHUNK = 65_536  # bytes
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\ufeff]")


class Line(NamedTuple):
    text: str
    is_too_long: bool


class Stream:
    """A pipe that a thread empties, so that the program never waits. It goes to a log, and only its end is kept here.

    The first `most` lines that start like `wanted`, with the word "value", also go to `lines`, as they come. All of it
    goes to any `copy`.
    """

    def __init__(
        self, wanted: re.Pattern[str] | None = None, most: int = 0, log: str = "", copy: IO[bytes] | None = None
    ) -> None:
        reading, self.pipe = os.pipe()
        self.lines: queue.SimpleQueue[Line] = queue.SimpleQueue()
        self._wanted, self._room = wanted, most
        self._log, self._copy = log, copy
        self._end = bytearray()
        self._unfinished_line = b""
        self._last_mark = f"\n{secrets.token_hex(16)}\n".encode()
        self._is_read = threading.Event()
        threading.Thread(target=self._read, args=[reading], daemon=True).start()

    def close(self) -> None:
        """Wait until all that was printed so far has been read.

        The pipe itself need never end, as the program may have left a child that holds it. So we mark the place.
        """
        if not self._is_read.is_set():
            os.write(self.pipe, self._last_mark)
            self._is_read.wait()
            os.close(self.pipe)

    def tail(self, size: int = 4000) -> str:
        self.close()
        return _readable(b"\n".join(self._end[-size:].splitlines()))

    def last_line(self) -> Line:
        text = self.tail(len(self._end) + LONGEST_LINE).rpartition("\n")[2].strip()
        return Line(text, len(text.encode()) > LONGEST_LINE)

    def _read(self, descriptor: int) -> None:
        with open(descriptor, "rb", buffering=0) as pipe:
            while not self._is_read.is_set():
                chunk = pipe.read(_CHUNK)
                del self._end[: -LONGEST_LINE - _CHUNK]
                self._end += chunk
                self._select_lines(chunk)
                append(self._log, printed := chunk.partition(self._last_mark)[0])
                if self._copy:
                    self._copy_or_empty(printed)
                if (at := self._end.find(self._last_mark, -len(chunk) - len(self._last_mark))) >= 0:
                    del self._end[at:]
                    self._is_read.set()
            while pipe.read(_CHUNK):  # or that child would die at its next line
                pass

    def _copy_or_empty(self, printed: bytes) -> None:
        assert self._copy is not None
        try:
            self._copy.write(printed)
        except OSError:  # a full disk. A part of the output could end with an intermediate result.
            self._copy.truncate(0)
            self._copy = None

    def _select_lines(self, chunk: bytes) -> None:
        if not (self._wanted and self._room):
            return
        lines = chunk.replace(b"\r", b"\n").split(b"\n")  # a progress bar's carriage return ends a line too
        lines[0] = (self._unfinished_line + lines[0])[: LONGEST_LINE + 1]
        self._unfinished_line = lines.pop()
        for line in (line for line in lines if b"value" in line.lower()):  # far quicker than the pattern
            if self._room and self._wanted.match(text := _readable(line)):
                self._room -= 1
                self.lines.put(Line(text, len(line) > LONGEST_LINE))


def readable(text: str) -> str:
    """Drop colours and control characters, so that a program's output cannot drive the terminal."""
    return _ESCAPES.sub("", text)


def _readable(printed: bytes) -> str:
    return readable(printed.decode(errors="replace")).strip()
