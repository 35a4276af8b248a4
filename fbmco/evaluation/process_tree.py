"""Kill a worker's process tree.

Run as a script, this file is a worker's watchdog. It imports nothing of fbmco, so that it is small and starts at once.
"""

from __future__ import annotations

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Mapping

import psutil

_MAX_ROUNDS = 5  # a process may start another while we look
# multiprocessing, joblib and torch each start a process that frees their shared memory once its users have died.
_RESOURCE_TRACKER = re.compile(r"\.resource_tracker import main|^torch_shm_manager$")
_TRACKER_TIMEOUT = 5.0  # seconds


def kill_process_trees(marks: Mapping[int, str]) -> None:
    """Kill workers, given as their marks by process id, with all that they started. The caller is spared.

    Resource trackers get time to clean up after the others.
    """
    for _ in range(_MAX_ROUNDS):
        members = _members(marks)
        trackers = set(filter(_is_resource_tracker, members))
        if members == trackers:
            break
        _kill(members - trackers)
    deadline = time.monotonic() + _TRACKER_TIMEOUT
    while any(map(_runs, trackers)) and time.monotonic() < deadline:
        time.sleep(0.01)
    _kill(trackers)


def start_watchdog(worker: int, mark: str) -> subprocess.Popen[bytes]:
    """Start a process that kills a worker's tree if this process dies.

    A thread in the worker would not do, as it cannot run while the objective holds the GIL.
    """
    return subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid()), str(worker), mark],
        stdin=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,
    )


def _watch(parent: int, worker: int, mark: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # a Windows console or a job scheduler sends them to every process
        signal.signal(number, signal.SIG_IGN)
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while _runs(process):
            time.sleep(0.2)
    kill_process_trees({worker: mark})


def _members(marks: Mapping[int, str]) -> set[psutil.Process]:
    """Find the trees' processes. Any may outlive its parent, leave its session, or clear its environment."""
    members = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            session = process.pid if sys.platform == "win32" else os.getsid(process.pid)
            related = session in marks or not process.environ().keys().isdisjoint(marks.values())
            if related and process not in members and process.status() != psutil.STATUS_ZOMBIE:
                members.add(process)
                members.update(child for child in process.children(recursive=True) if _runs(child))
    return members - {psutil.Process()}


def _is_resource_tracker(process: psutil.Process) -> bool:
    try:
        return any(map(_RESOURCE_TRACKER.search, process.cmdline()))
    except psutil.Error:
        return False


def _kill(processes: set[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


if __name__ == "__main__":
    _watch(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
