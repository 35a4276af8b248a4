"""The identity of the run that is evaluating a pending trial, as the trial stores it."""

from __future__ import annotations

import os
import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_registered: set[str] = set()


@dataclass(frozen=True)
class Runner:
    pid: int
    started: float  # tells its process from a later one with the same pid
    id: str
    host: str
    lease: float  # seconds
    processes: str = ""  # names its table of processes, as containers may share a host's name
    user: str = ""  # one user's processes may be hidden from another

    @classmethod
    def for_this_process(cls, lease: float) -> Runner:
        processes = ""
        with suppress(OSError):  # only Linux has these
            processes = Path("/proc/sys/kernel/random/boot_id").read_text()[:13]
            processes += f"-{os.stat('/proc/self/ns/pid').st_ino}"
        user = str(os.getuid()) if hasattr(os, "getuid") else ""
        started = _started(psutil.Process())
        return cls(os.getpid(), started, secrets.token_hex(6), socket.gethostname(), float(lease), processes, user)

    def is_on_another_host_than(self, other: Runner) -> bool:
        return (self.host, self.processes) != (other.host, other.processes)

    def shares_processes_with(self, other: Runner) -> bool:
        """Return whether `other` can look this one's process up."""
        return self.user == other.user and not self.is_on_another_host_than(other)

    def register(self) -> None:
        _registered.add(self.id)

    def unregister(self) -> None:
        _registered.discard(self.id)

    @property
    def is_registered(self) -> bool:
        """Whether it is going on in this very process."""
        return self.id in _registered

    @property
    def has_process(self) -> bool:
        try:
            process = psutil.Process(self.pid)
            return abs(_started(process) - self.started) < 1.5 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return True


def _started(process: psutil.Process) -> float:
    """Return the start time in seconds after boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()
