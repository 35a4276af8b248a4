"""The run that is evaluating a pending trial, and the earlier attempts at it, as the trial stores them."""

from __future__ import annotations

import hashlib
import os
import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psutil

Ending = Literal[
    "given back",  # by a run that ended in good order, or by Ctrl-C
    "signal",  # its job or its worker was told to end
    "crash",  # of its worker
    "lost",  # its job died or lost its lease, and may yet bring a result
    "late",  # it was lost, and has brought that result
]
_registered: set[str] = set()


@dataclass(frozen=True)
class Attempt:
    """An evaluation of a trial that was interrupted, with the steps that were on record by then."""

    ending: Ending
    steps: int = 0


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
        user = str(os.getuid()) if hasattr(os, "getuid") else ""
        started, run = _started(psutil.Process()), f"{host_prefix()}{secrets.token_hex(6)}"
        return cls(os.getpid(), started, run, socket.gethostname(), float(lease), _processes(), user)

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


def host_prefix() -> str:
    """Return the start of the id of every run on this host, or in this container."""
    return hashlib.sha256(repr((socket.gethostname(), _processes())).encode()).hexdigest()[:8] + "-"


def _processes() -> str:
    with suppress(OSError):  # only Linux has these
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text()[:13]}-{os.stat('/proc/self/ns/pid').st_ino}"
    return ""


def _started(process: psutil.Process) -> float:
    """Return the start time in seconds after boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()
