"""Where a study's transactions are kept: in memory, a SQLite file, a directory or PostgreSQL."""

from __future__ import annotations

import os
from pathlib import Path

from fbmco._utils.urls import Url, is_url, revealed, without_password
from fbmco.errors import InvalidValue
from fbmco.space import Space
from fbmco.storage.base import Step, Storage, Transaction
from fbmco.storage.directory import DirectoryStorage
from fbmco.storage.log import LogStorage
from fbmco.storage.memory import MemoryStorage
from fbmco.storage.postgres import PostgresStorage
from fbmco.storage.postgres_connection import EXAMPLE, SCHEME
from fbmco.storage.sqlite import SQLiteStorage

__all__ = ["MemoryStorage", "Step", "Storage", "Transaction", "check_no_study", "open_storage"]


def open_storage(storage: object, space: Space | None = None) -> LogStorage:
    """Convert the `storage` of the public API. `space` supplies the Python objects that a storage cannot hold."""
    text = revealed(os.fsdecode(storage)) if isinstance(storage, str | os.PathLike) else None
    if text and SCHEME.match(text.strip()):
        return PostgresStorage(Url(text.strip()), space)
    if not text or is_url(text):
        raise InvalidValue(
            f'storage must be the path of a file, such as "study.db", a directory, such as "study/", or a string '
            f'such as "{EXAMPLE}", but is {without_password(storage)!r}.'
        )
    path = Path(os.path.expanduser(text)).absolute()
    if os.path.isdir(path) or (text.endswith(("/", os.sep)) and not os.path.isfile(path)):
        return DirectoryStorage(path, space)
    return SQLiteStorage(path, space)


def check_no_study(storage: object, advice: str = "") -> None:
    """Refuse a storage that already holds a study. `advice` continues the sentence "Choose another name"."""
    if storage is not None and open_storage(storage).exists():
        raise InvalidValue(f"{without_password(storage)} already exists. Choose another name{advice}.")
