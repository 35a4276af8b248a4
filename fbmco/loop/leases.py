"""A run's lease on its trials, and its check of which other runs are alive.

A process on this host is looked up. Any other has died once its heartbeat has stood still for its whole lease, during
which this run's own went on without a break. So no two clocks are compared, and an outage of the storage counts for
nothing.
"""

from __future__ import annotations

import json
import logging
import math
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from subprocess import DEVNULL, PIPE

from fbmco._utils.checks import check_number
from fbmco.runner import Runner
from fbmco.state.study import Study
from fbmco.storage import heartbeats
from fbmco.trial import Trial

DEFAULT_LEASE = 60.0  # seconds
_RENEWALS = 4  # in a lease, at least
_LONGEST_INTERVAL = 5.0  # seconds between renewals
_LOOK_UP_EVERY = 0.1  # seconds; the answer for a process is needed many times for each trial


def check_lease(seconds: float, name: str = "lease") -> None:
    check_number(name, seconds, low=0.1, high=1e7)


@dataclass
class _Observation:
    runner: Runner
    heartbeat: str | None = None
    since: float = math.inf  # when it was first read with this heartbeat
    read_at: float = -math.inf
    looked_up_at: float = -math.inf
    has_expired: bool = False
    has_exited: bool = False
    progress: dict[int, tuple[int, int]] = field(default_factory=dict)  # of each trial: its reruns and its steps


class Leases:
    """The leases as one run sees them. It holds its own from `start` until `end`."""

    def __init__(self, study: Study, seconds: float) -> None:
        check_lease(seconds)
        self._study = study
        self._storage = study.storage
        self.runner = Runner.for_this_process(seconds)
        self._others: dict[Runner, _Observation] = {}
        self._heartbeats: dict[str, str | None] = {}  # as last read, by the id of their run
        self._read_at = -math.inf
        self._process: subprocess.Popen[bytes] | None = None
        self._thread: threading.Thread | None = None
        self._has_ended = threading.Event()
        self._has_warned = False

    def start(self) -> None:
        self.runner.register()
        if store := self._storage.heartbeats:
            interval = min(self.runner.lease / _RENEWALS, _LONGEST_INTERVAL)
            self._process = _start_renewing_process(store, self.runner.id, interval)
            self._thread = threading.Thread(target=self._stand_by, args=(store, interval), daemon=True)
            self._thread.start()

    def end(self) -> None:
        self.runner.unregister()
        self._has_ended.set()
        if self._process:
            self._process.kill()
        if self._thread:
            self._thread.join(2)  # it removes the heartbeat, unless the storage is down

    def _stand_by(self, store: heartbeats.Heartbeats, interval: float) -> None:
        """Pass on the renewing process's faults, and take its place if it could not start or has died."""
        if self._process:
            with self._process as process:
                for line in process.stdout or ():
                    self._warn_of_fault(line.decode(errors="replace").strip())
        heartbeats.renew(store, self.runner.id, interval, self._has_ended.wait, self._warn_of_fault)

    def _warn_of_fault(self, cause: str) -> None:
        logging.getLogger("fbmco").warning(
            "This run cannot renew its lease in %s: %s. Until it can, other runs may take over its trials, and it "
            "cannot take over theirs. Check its rights there, and any limit on connections.",
            self._storage,
            cause,
        )

    def is_running(self, trial: Trial) -> bool:
        """Return whether a pending trial has a run that may yet bring its result."""
        if not (runner := trial._runner):
            return False
        if (seen := self._others.get(runner)) is None:
            seen = self._others[runner] = _Observation(runner)
            self._warn_if_unsafe(seen.runner)
        # A job that was suspended may ask or report before its next heartbeat is read.
        if seen.progress.get(trial.number) != (progress := (trial._reruns, len(trial._curve))):
            seen.progress[trial.number], seen.since, seen.has_expired = progress, math.inf, False
        other, now = seen.runner, time.monotonic()
        is_local = other.shares_processes_with(self.runner)
        if is_local and other.pid == self.runner.pid:
            return other.is_registered
        if is_local and not seen.has_exited and now - seen.looked_up_at > _LOOK_UP_EVERY:
            seen.looked_up_at, seen.has_exited = now, not other.has_process
            if seen.has_exited:
                self._remove_heartbeat(other)
        if not seen.has_exited and now - seen.read_at > other.lease / _RENEWALS:
            self._observe(seen)
        return not (seen.has_exited or seen.has_expired)

    def _observe(self, seen: _Observation) -> None:
        seen.read_at = time.monotonic()
        try:
            texts = self._recent_heartbeats(seen.runner)
        except OSError:
            seen.since = math.inf
            return
        heartbeat = texts[seen.runner.id] or seen.heartbeat  # another run removes one that has expired
        if heartbeat != seen.heartbeat or seen.since == math.inf:
            seen.has_expired &= heartbeat == seen.heartbeat  # a suspended job may go on
            seen.heartbeat, seen.since = heartbeat, time.monotonic()
        elif not seen.has_expired:
            with suppress(ValueError):  # ours is not yet written, or only in part
                unbroken_since, renewed_at = map(float, (texts[self.runner.id] or "").split())
                seen.has_expired = renewed_at - max(unbroken_since, seen.since) >= seen.runner.lease
            if seen.has_expired:
                logging.getLogger("fbmco").warning(
                    "The run on %s has not renewed its lease for %g s, so its trials count as abandoned.",
                    seen.runner.host,
                    seen.runner.lease,
                )
                self._remove_heartbeat(seen.runner)

    def _recent_heartbeats(self, wanted: Runner) -> dict[str, str | None]:
        """Read those of all runs with pending trials at once, as a call for each would swamp a server."""
        if wanted.id not in self._heartbeats or time.monotonic() - self._read_at > wanted.lease / _RENEWALS / 2:
            others = (trial._runner.id for trial in self._study.pending.values() if trial._runner)
            runs = list(dict.fromkeys([self.runner.id, wanted.id, *others]))
            texts = self._storage.heartbeats.read(runs) if self._storage.heartbeats else {}
            self._heartbeats, self._read_at = {run: texts.get(run) for run in runs}, time.monotonic()
        return self._heartbeats

    def _remove_heartbeat(self, runner: Runner) -> None:
        if self._storage.heartbeats:
            with suppress(OSError):
                self._storage.heartbeats.remove(runner.id)

    def _warn_if_unsafe(self, other: Runner) -> None:
        if other.is_on_another_host_than(self.runner) and not (self._storage.is_safe_across_hosts or self._has_warned):
            self._has_warned = True
            logging.getLogger("fbmco").warning(
                "%s has trials of a run on another host or in another container, %s. They are left alone until its "
                "lease of %g s runs out. Hosts that share a SQLite file can damage it: use a directory or PostgreSQL, "
                "as with `fbmco copy study.db study/`.",
                self._storage,
                other.host,
                other.lease,
            )


def _start_renewing_process(store: heartbeats.Heartbeats, run: str, interval: float) -> subprocess.Popen[bytes] | None:
    if not sys.executable or getattr(sys, "frozen", False):  # or that would start the user's program again
        return None
    try:
        command = [sys.executable, "-P", "-S", heartbeats.__file__]
        process = subprocess.Popen(command, bufsize=0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
    except OSError:
        return None
    assert process.stdin is not None
    arguments = [list(map(str, sys.path)), type(store).__name__, vars(store), run, interval]
    with suppress(OSError):
        process.stdin.write(json.dumps(arguments).encode() + b"\n")  # a command line would show a password
    return process
