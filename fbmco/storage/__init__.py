"""Where a study's transactions are kept: in memory, or in a SQLite file."""

from __future__ import annotations

import os
from pathlib import Path

from fbmco.errors import InvalidValue
from fbmco.space import Space
from fbmco.storage.base import Step, Storage, Transaction
from fbmco.storage.memory import MemoryStorage
from fbmco.storage.sqlite import SQLiteStorage

__all__ = ["MemoryStorage", "Step", "Storage", "Transaction", "check_no_study", "open_storage"]


def open_storage(storage: object, space: Space | None = None) -> Storage:
    """Convert the `storage` of the public API. `space` supplies the Python objects that a file cannot hold."""
    if not isinstance(storage, str | os.PathLike) or "://" in str(storage):
        raise InvalidValue(f'storage must be the path of a file, such as "study.db", but is {storage!r}.')
    return SQLiteStorage(Path(os.path.expanduser(storage)).absolute(), space)


def check_no_study(storage: object, advice: str = "") -> None:
    """Refuse a storage that already holds a study. `advice` continues the sentence "Choose another name"."""
    if storage is not None and open_storage(storage).exists():
        raise InvalidValue(f"{storage} already exists. Choose another name{advice}.")
