"""Stop a script without a `__main__` guard from running its study again in each process that it spawns."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from fbmco.errors import FbmcoError

MARK_PREFIX = "FBMCO_WORKER_"  # of a variable in each worker's environment, whose value is the path of a flag file
NEEDS_GUARD = (
    "A process that was spawned, as by a DataLoader, imported the script again and reached its call of fbmco. "
    'Put that call under `if __name__ == "__main__":`.'
)


def flag_path(mark: str) -> Path:
    try:
        return Path(tempfile.gettempdir(), mark)
    except OSError:  # nowhere is writable, as in a read-only container, which must not keep workers from starting
        return Path(mark)


@contextlib.contextmanager
def marking_run() -> Iterator[None]:
    """Show this process's descendants that it is in a run: by a file, as the environment is the user's."""
    flag = flag_path(_run_prefix(psutil.Process()) + uuid.uuid4().hex)
    with contextlib.suppress(OSError):
        flag.touch()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            flag.unlink()


def check_not_importing_main() -> None:
    """Refuse to run in a process that was spawned during a run, and is still importing the script.

    A worker's descendant also tells the run, by the flag file. The objective would see only that its child has died,
    and a `multiprocessing.Pool` would start others for ever.
    """
    if not getattr(multiprocessing.current_process(), "_inheriting", False):  # multiprocessing's own test, and loky's
        return
    flags = [path for name, path in os.environ.items() if name.startswith(MARK_PREFIX)]
    for path in flags:
        with contextlib.suppress(OSError):
            Path(path).touch()
    ancestors = (flag_path(_run_prefix(parent)) for parent in psutil.Process().parents())
    if flags or any(any(start.parent.glob(f"{start.name}*")) for start in ancestors):
        raise FbmcoError(NEEDS_GUARD)


def _run_prefix(process: psutil.Process) -> str:
    return f"fbmco-run-{process.pid}-{process.create_time():.0f}-"
