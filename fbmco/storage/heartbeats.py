"""The heartbeats by which runs renew their leases. They lie beside a study's log, and are no part of its record.

This file is also the script of the process that renews a lease, since a thread would stall while the objective holds
the GIL. It imports nothing of fbmco, so that the process is small and starts at once.
"""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple


class Heartbeat(NamedTuple):
    unbroken_since: float  # this and the next are on the run's own monotonic clock
    renewed_at: float
    stamp: float  # on the storage's clock

    @classmethod
    def of(cls, text: str, stamp: float) -> Heartbeat:
        with suppress(ValueError):  # it is written only in part, or may not be read
            unbroken_since, renewed_at = map(float, text.split()[:2])
            return cls(unbroken_since, renewed_at, stamp)
        return cls(0.0, 0.0, stamp)


class Heartbeats(ABC):
    """The last heartbeat of each run, by its id. A fault of the storage is an OSError."""

    @abstractmethod
    def write(self, run: str, unbroken_since: float, now: float) -> None: ...

    @abstractmethod
    def read(self, runs: Sequence[str]) -> dict[str, Heartbeat]:
        """Return the heartbeats of those runs that have one. None is older than that of the first run."""

    @abstractmethod
    def remove(self, run: str) -> None:
        """Remove a run's heartbeat, if that can be done."""

    def renewed_within(self, seconds: float, last: Mapping[str, Heartbeat | None]) -> set[str]:
        """Watch some runs, and return those whose heartbeat is no longer the `last`."""
        deadline, renewed = time.monotonic() + seconds, set[str]()
        while len(renewed) < len(last) and time.monotonic() < deadline:
            time.sleep(seconds / 10)
            renewed.update(run for run, heartbeat in self.read(list(last)).items() if heartbeat != last[run])
        return renewed


@dataclass(frozen=True)
class FileHeartbeats(Heartbeats):
    prefix: str  # of each file's path

    def write(self, run: str, unbroken_since: float, now: float) -> None:
        # In place, as NFS checks for new content whenever a file is opened, but may remember where a name led.
        with open(os.open(self.prefix + run, os.O_WRONLY | os.O_CREAT, 0o666), "w") as file:
            file.write(f"{unbroken_since:.3f} {now:.3f}".ljust(64))
        if unbroken_since == now:  # the first, which must not keep the umask's permissions
            with suppress(OSError):
                os.chmod(self.prefix + run, os.stat(os.path.dirname(self.prefix)).st_mode & 0o644)

    def read(self, runs: Sequence[str]) -> dict[str, Heartbeat]:
        revalidate(os.path.dirname(self.prefix))
        heartbeats = {}
        for run in runs:
            with suppress(FileNotFoundError):
                try:
                    with open(self.prefix + run, errors="replace") as file:
                        heartbeats[run] = Heartbeat.of(file.read(), os.fstat(file.fileno()).st_mtime)
                except (PermissionError, IsADirectoryError):  # its stamp is all that others need
                    heartbeats[run] = Heartbeat.of("", os.stat(self.prefix + run).st_mtime)
        return heartbeats

    def remove(self, run: str) -> None:
        with suppress(OSError):
            os.remove(self.prefix + run)

    def runs(self) -> list[str]:
        folder, start = os.path.split(self.prefix)
        return [name.removeprefix(start) for name in os.listdir(folder) if name.startswith(start)]


@dataclass(frozen=True, repr=False)
class PostgresHeartbeats(Heartbeats):
    """Rows in a table. Each call has a connection of its own, so that a run holds only one of the server's."""

    options: dict[str, Any]
    study: str

    def write(self, run: str, unbroken_since: float, now: float) -> None:
        self._execute(
            "INSERT INTO fbmco_leases VALUES (%s, %s, %s || extract(epoch FROM clock_timestamp())) "
            "ON CONFLICT (study, run) DO UPDATE SET heartbeat = excluded.heartbeat",
            run,
            f"{unbroken_since:.3f} {now:.3f} ",
        )

    def read(self, runs: Sequence[str]) -> dict[str, Heartbeat]:
        # No lease is older than the server's start, so none runs out while it is down.
        rows = self._execute(
            "SELECT run, heartbeat, extract(epoch FROM pg_postmaster_start_time())::float8 FROM fbmco_leases "
            "WHERE study = %s AND run = ANY(%s)",
            runs,
        )
        return {run: Heartbeat.of(text, max(float(text.split()[-1]), start)) for run, text, start in rows}

    def remove(self, run: str) -> None:
        with suppress(OSError):
            self._execute("DELETE FROM fbmco_leases WHERE study = %s AND run = %s", run)

    def _execute(self, query: str, *values: Any) -> list[Any]:
        import psycopg

        try:
            with psycopg.connect(**self.options, autocommit=True) as connection:
                cursor = connection.execute(query, [self.study, *values])
                return cursor.fetchall() if cursor.description else []
        except psycopg.Error as error:
            raise OSError(str(error).strip().partition("\n")[0]) from None


def revalidate(folder: str | os.PathLike[str]) -> None:
    """Open a folder, which makes an NFS client check what it remembers of the names in it."""
    with suppress(OSError):
        os.scandir(folder).close()


def renew(
    heartbeats: Heartbeats,
    run: str,
    interval: float,
    started: float,
    has_ended: Callable[[float], bool],
    on_fault: Callable[[str], object],
    is_active: Callable[[], bool] = lambda: True,
) -> None:
    """Write a heartbeat at each interval until the run `has_ended`, which may wait for the seconds that it is given.

    The first was written when it `started`. `on_fault` gets the cause when several in a row have failed.
    """
    since = last = started
    wait, failures = 0.0, 0
    while not has_ended(wait):
        now = time.monotonic()
        since = since if now - last < 2 * interval else now
        last, wait = -float("inf"), min(interval, 1.0)
        try:
            if is_active():
                heartbeats.write(run, since, now)
                last, wait, failures = now, interval, 0
        except OSError as error:
            if (failures := failures + 1) == 3:
                on_fault(str(error))
    heartbeats.remove(run)


def _state(pid: int) -> bytes:
    """Return a process's state as Linux has it: T if it is suspended, and Z if it has ended."""
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()[0]
    try:
        if hasattr(os, "fork"):  # on Windows this would kill it
            os.kill(pid, 0)
    except OSError:
        return b"Z"
    return b"R"


def _main() -> None:
    """Renew for the parent, which sends one line of arguments and reads the faults, for as long as it lives."""
    # Terminals and schedulers signal the whole job, and the parent decides what that means.
    for name in {"SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"} & vars(signal).keys():
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    parent = os.getppid()
    if hasattr(os, "fork") and os.fork():  # an objective that waits for all its children must not wait for this one
        os._exit(0)
    sys.path[:], kind, fields, run, interval, started = json.loads(sys.stdin.readline())
    # A further line ends it at once, even if the storage hangs.
    listener = threading.Thread(target=lambda: sys.stdin.readline() and os._exit(0), daemon=True)
    listener.start()

    def has_ended(wait: float) -> bool:
        listener.join(wait)
        return not listener.is_alive() or _state(parent) == b"Z"  # a fork of a dead parent may hold the pipe open

    store, on_fault = globals()[kind](**fields), partial(print, flush=True)
    renew(store, run, interval, started, has_ended, on_fault, lambda: _state(parent) != b"T")
    os._exit(0)


if __name__ == "__main__":
    _main()
