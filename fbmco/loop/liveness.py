"""Which run is evaluating a pending trial, and whether that run still lives."""

from __future__ import annotations

import os
import socket
import uuid

import psutil

_running: set[str] = set()


def start_runner() -> str:
    """A name for a run. The start time tells its process from a later one with the same id."""
    runner = f"{os.getpid()} {_started(psutil.Process()):.2f} {uuid.uuid4().hex[:8]} {socket.gethostname()}"
    _running.add(runner)
    return runner


def end_runner(runner: str) -> None:
    _running.discard(runner)


def is_alive(runner: str) -> bool:
    """A run on another machine counts as ended, since a study is used on one machine at a time."""
    if not runner:  # it ended in good order, and said so
        return False
    pid, started, _, _ = runner.split(" ", 3)
    if int(pid) == os.getpid():
        return runner in _running
    try:
        process = psutil.Process(int(pid))
        return abs(_started(process) - float(started)) < 1.5 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _started(process: psutil.Process) -> float:
    """Seconds after boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()
