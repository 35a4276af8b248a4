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
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any


class Heartbeats(ABC):
    """A short text for each run, by its id. A fault of the storage is an OSError."""

    @abstractmethod
    def write(self, run: str, text: str) -> None: ...

    @abstractmethod
    def read(self, runs: Sequence[str]) -> dict[str, str]:
        """Return the texts of those runs that have one. None is older than that of the first run."""

    @abstractmethod
    def remove(self, run: str) -> None: ...


@dataclass(frozen=True)
class FileHeartbeats(Heartbeats):
    prefix: str  # of each file's path

    def write(self, run: str, text: str) -> None:
        # In place, as NFS checks for new content whenever a file is opened, but may remember where a name led.
        with open(os.open(self.prefix + run, os.O_WRONLY | os.O_CREAT, 0o666), "w") as file:
            file.write(text.ljust(64))

    def read(self, runs: Sequence[str]) -> dict[str, str]:
        revalidate(os.path.dirname(self.prefix))
        texts = {}
        for run in runs:
            with suppress(FileNotFoundError), open(self.prefix + run, errors="replace") as file:
                texts[run] = file.read().strip()
        return texts

    def remove(self, run: str) -> None:
        os.remove(self.prefix + run)


@dataclass(frozen=True, repr=False)
class PostgresHeartbeats(Heartbeats):
    """Rows in a table. Each call has a connection of its own, so that a run holds only one of the server's."""

    options: dict[str, Any]
    study: str

    def write(self, run: str, text: str) -> None:
        upsert = "ON CONFLICT (study, run) DO UPDATE SET heartbeat = excluded.heartbeat"
        self._execute(f"INSERT INTO fbmco_leases VALUES (%s, %s, %s) {upsert}", run, text)

    def read(self, runs: Sequence[str]) -> dict[str, str]:
        return dict(self._execute("SELECT run, heartbeat FROM fbmco_leases WHERE study = %s AND run = ANY(%s)", runs))

    def remove(self, run: str) -> None:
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
    has_ended: Callable[[float], bool],
    on_fault: Callable[[str], object],
    is_active: Callable[[], bool] = lambda: True,
) -> None:
    """Write a heartbeat at each interval until the run `has_ended`, which may wait for the seconds that it is given.

    A heartbeat has two times on this host's monotonic clock: since when renewals have been unbroken, and now.
    `on_fault` gets the cause when several in a row have failed.
    """
    since = last = -float("inf")
    wait, failures = 0.0, 0
    while not has_ended(wait):
        now = time.monotonic()
        since = since if now - last < 2 * interval else now
        last, wait = -float("inf"), min(interval, 1.0)
        try:
            if is_active():
                heartbeats.write(run, f"{since:.3f} {now:.3f}")
                last, wait, failures = now, interval, 0
        except OSError as error:
            if (failures := failures + 1) == 3:
                on_fault(str(error))
    with suppress(OSError):
        heartbeats.remove(run)


def _is_suspended(pid: int) -> bool:
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()[0] == b"T"
    return False


def _main() -> None:
    """Renew for the parent, which sends one line of arguments and reads the faults, for as long as it lives."""
    # Terminals and schedulers signal the whole job, and the parent decides what that means.
    for name in {"SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"} & vars(signal).keys():
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    parent = os.getppid()
    sys.path[:], kind, fields, run, interval = json.loads(sys.stdin.readline())
    listener = threading.Thread(target=sys.stdin.readline, daemon=True)
    listener.start()

    def has_ended(wait: float) -> bool:
        listener.join(wait)
        return not listener.is_alive() or os.getppid() != parent  # a fork of a dead parent may hold the pipe open

    renew(
        globals()[kind](**fields),
        run,
        interval,
        has_ended,
        partial(print, flush=True),
        lambda: not _is_suspended(parent),
    )
    os._exit(0)


if __name__ == "__main__":
    _main()
