"""Kill a worker's process tree."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Mapping

import psutil

_MAX_ROUNDS = 5  # a process may start another while we look


def kill_process_trees(marks: Mapping[int, str]) -> None:
    """Kill workers, given as their marks by process id, with all that they started. The caller is spared."""
    for _ in range(_MAX_ROUNDS):
        members = _members(marks)
        if not members:
            return
        for process in members:
            with contextlib.suppress(psutil.Error):
                process.kill()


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


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
