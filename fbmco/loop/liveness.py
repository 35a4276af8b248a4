"""Identify the run that is evaluating a pending trial, and check that it is alive."""

from __future__ import annotations

import os
import socket
import uuid

import psutil

_running: set[str] = set()


def start_runner() -> str:
    """Register a run and return its id. The start time tells its process from a later one with the same pid."""
    runner = f"{os.getpid()} {_started(psutil.Process()):.2f} {uuid.uuid4().hex[:8]} {socket.gethostname()}"
    _running.add(runner)
    return runner


def end_runner(runner: str) -> None:
    _running.discard(runner)


def is_alive(runner: str) -> bool:
    """Return whether a run is alive. One on another host is not, as a study is used on one host at a time."""
    if not runner:  # it shut down cleanly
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
    """Return the start time in seconds after boot, which setting the clock does not change."""
    return process.create_time() - psutil.boot_time()
