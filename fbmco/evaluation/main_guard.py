"""Stop a script without a `__main__` guard from running its study again in each process that it spawns."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import tempfile
from pathlib import Path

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


def check_not_importing_main() -> None:
    """Refuse to run in a spawned process that is still importing the script.

    A worker's descendant also tells the run, by the flag file. The objective would see only that its child has died,
    and a `multiprocessing.Pool` would start others for ever.
    """
    if getattr(multiprocessing.current_process(), "_inheriting", False):  # multiprocessing's own test, and loky's
        for name, path in os.environ.items():
            if name.startswith(MARK_PREFIX):
                with contextlib.suppress(OSError):
                    Path(path).touch()
        raise FbmcoError(NEEDS_GUARD)
