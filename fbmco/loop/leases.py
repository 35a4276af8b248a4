"""A run's lease on its trials, and its check of which other runs are alive.

A process on this host is looked up. Any other has died if its heartbeat is older than its lease by the storage's own
clock, and then stands still while we watch. After an outage every heartbeat is old, so a run that has seen one waits a
whole lease before it judges another.
"""

from __future__ import annotations

import json
import logging
import math
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from subprocess import DEVNULL, PIPE

from fbmco._utils.checks import check_number
from fbmco.errors import StorageError
from fbmco.runner import Runner
from fbmco.state.study import Study
from fbmco.storage import heartbeats
from fbmco.trial import Trial

DEFAULT_LEASE = 60.0  # seconds
_RENEWALS = 4  # in a lease, at least
_LOOK_UP_EVERY = 0.1  # seconds
_WATCH = 2.5  # seconds, in which a run that an outage has kept from renewing tries twice
_START_PATIENCE = 10.0  # seconds for the first heartbeat


def check_lease(seconds: float, name: str = "lease") -> None:
    check_number(name, seconds, low=0.1, high=1e7)


class Leases:
    """The leases as one run sees them. It holds its own from `start` until `end`."""

    def __init__(self, study: Study, seconds: float) -> None:
        check_lease(seconds)
        self._study = study
        self._storage = study.storage
        self.runner = Runner.for_this_process(seconds)
        self._started = math.inf
        self._exited: set[Runner] = set()
        self._expired: set[tuple[Runner, int, int]] = set()  # see `_key`
        self._looked_up_at = self._read_at = -math.inf
        self._process: subprocess.Popen[bytes] | None = None
        self._thread: threading.Thread | None = None
        self._has_ended = threading.Event()

    def start(self) -> None:
        self.runner.register()
        if store := self._storage.heartbeats:
            self._write_first_heartbeat(store)
            interval = min(self.runner.lease / _RENEWALS, self._storage.longest_renewal)
            self._process = _start_renewing_process(store, self.runner.id, interval, self._started)
            self._thread = threading.Thread(target=self._stand_by, args=(store, interval), daemon=True)
            self._thread.start()
            self._storage.check_no_other_host()  # only now, so that two hosts that start at once see each other

    def end(self) -> None:
        self.runner.unregister()
        self._has_ended.set()
        if self._process and self._process.stdin:
            with suppress(OSError, ValueError):  # it has died
                self._process.stdin.write(b"\n")
        if self._thread:
            self._thread.join(2)  # it removes the heartbeat, unless the storage is down

    def _write_first_heartbeat(self, store: heartbeats.Heartbeats) -> None:
        """Other runs take one without a heartbeat for dead, so no trial may start before this."""
        deadline = time.monotonic() + _START_PATIENCE
        while True:
            try:
                self._started = round(time.monotonic(), 3)
                return store.write(self.runner.id, self._started, self._started)
            except OSError as error:
                if (
                    isinstance(error, PermissionError)
                    or not self._storage.is_safe_across_hosts
                    or time.monotonic() > deadline
                ):
                    raise StorageError(
                        f"Cannot use {self._storage}: this run cannot take a lease there: {error}. Check that you may "
                        "write to it, that it has space, and any limit on connections. Nothing in it was changed."
                    ) from None
                time.sleep(0.1)

    def _stand_by(self, store: heartbeats.Heartbeats, interval: float) -> None:
        """Pass on the renewing process's faults, and take its place if it could not start or has died."""
        if self._process:
            with self._process as process:
                for line in process.stdout or ():
                    self._warn_of_fault(line.decode(errors="replace").strip())
        heartbeats.renew(store, self.runner.id, interval, self._started, self._has_ended.wait, self._warn_of_fault)

    def _warn_of_fault(self, cause: str) -> None:
        logging.getLogger("fbmco").warning(
            "This run cannot renew its lease in %s: %s. Until it can, other runs may take over its trials, and it "
            "cannot take over theirs. Check its rights there, and any limit on connections.",
            self._storage,
            cause,
        )

    def is_running(self, trial: Trial) -> bool:
        """Return whether a pending trial has a run that may yet bring its result, as of the last `look`."""
        if not (runner := trial._runner):
            return False
        if runner.pid == self.runner.pid and runner.shares_processes_with(self.runner):
            return runner.is_registered
        return runner not in self._exited and _key(trial) not in self._expired

    def look(self) -> None:
        """Find the runs that have died, unless that was done a moment ago. If one may have, this takes seconds."""
        if not (store := self._storage.heartbeats) or time.monotonic() - self._looked_up_at < _LOOK_UP_EVERY:
            return
        self._looked_up_at = time.monotonic()
        others = {t._runner for t in self._study.pending.values() if t._runner} - self._exited - {self.runner}
        self._exited.update(exited := set(filter(self._has_exited, others)))
        for runner in exited:
            store.remove(runner.id)
        shortest = min((runner.lease for runner in others - exited), default=math.inf)
        if time.monotonic() - self._read_at > min(shortest / _RENEWALS, _WATCH) and others - exited:
            with suppress(OSError):  # it is down, which is nobody's fault
                expired, self._expired = self._expired, set()
                self._expired = self._find_expired(store, others - exited, expired)
            self._read_at = time.monotonic()

    def _has_exited(self, other: Runner) -> bool:
        if other.shares_processes_with(self.runner):
            return not other.has_process
        # Where only one host may run at a time, `start` has made sure that this is the one.
        return other.is_on_another_host_than(self.runner) and not self._storage.is_safe_across_hosts

    def _find_expired(
        self, store: heartbeats.Heartbeats, others: set[Runner], known: set[tuple[Runner, int, int]]
    ) -> set[tuple[Runner, int, int]]:
        beats = store.read([self.runner.id, *(runner.id for runner in others)])
        if not (own := beats.get(self.runner.id)):
            return set()
        without_outage = math.inf if own.unbroken_since == self._started else own.renewed_at - own.unbroken_since
        ages = {runner: own.stamp - beats[runner.id].stamp if runner.id in beats else math.inf for runner in others}
        old = {runner for runner in others if min(ages[runner], without_outage) >= runner.lease}
        keys = {_key(trial) for trial in self._study.pending.values() if trial._runner in old}
        if new := {runner for runner, _, _ in keys - known}:
            seconds = min(max(runner.lease for runner in new) * 0.75, _WATCH)
            alive = store.renewed_within(seconds, {runner.id: beats.get(runner.id) for runner in new})
            keys = {key for key in keys if key[0].id not in alive}
            for runner in (runner for runner in new if runner.id not in alive):
                message = "The run on %s has not renewed its lease for %g s, so its trials count as abandoned."
                logging.getLogger("fbmco").warning(message, runner.host, runner.lease)
                store.remove(runner.id)
        return keys


def _key(trial: Trial) -> tuple[Runner, int, int]:
    """Name a trial's state, as a job that was suspended may ask or report before its next heartbeat is read."""
    assert trial._runner is not None
    return trial._runner, trial.number, len(trial._curve)


def _start_renewing_process(
    store: heartbeats.Heartbeats, run: str, interval: float, started: float
) -> subprocess.Popen[bytes] | None:
    if not sys.executable or getattr(sys, "frozen", False):  # or that would start the user's program again
        return None
    try:
        command = [sys.executable, "-P", "-S", heartbeats.__file__]
        process = subprocess.Popen(command, bufsize=0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
    except OSError:
        return None
    assert process.stdin is not None
    arguments = [list(map(str, sys.path)), type(store).__name__, vars(store), run, interval, started]
    with suppress(OSError):
        process.stdin.write(json.dumps(arguments).encode() + b"\n")  # a command line would show a password
    if hasattr(os, "fork"):
        process.wait()  # it goes on as a grandchild
    return process
