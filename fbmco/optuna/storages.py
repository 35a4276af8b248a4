"""Open an Optuna storage by path or URL."""

from __future__ import annotations

import os
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import BaseStorage, InMemoryStorage, JournalStorage, RDBStorage, journal
from sqlalchemy.engine import URL, make_url
from sqlalchemy.exc import SQLAlchemyError

from fbmco._utils.checks import hint
from fbmco._utils.urls import Url, guarded, revealed, without_password
from fbmco.errors import FbmcoError, InvalidValue, StorageError


def load(storage: Any, name: str | None) -> optuna.Study:
    """Load the study of that name, or else the only one."""
    with opened(storage, create=False) as own:
        names = optuna.get_all_study_names(own)
        if not names:
            raise InvalidValue(f"{without_password(storage)} holds no Optuna study.")
        if name not in names and (name is not None or len(names) > 1):
            raise InvalidValue(
                f"Say which study of {without_password(storage)} is meant, with `name=`. {hint(name, names)}"
            )
        return optuna.load_study(study_name=name or names[0], storage=own)


@contextmanager
def opened(storage: Any, create: bool) -> Iterator[BaseStorage]:
    """Open a storage, and meanwhile silence Optuna's logging and experimental warnings."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(verbosity, optuna.logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield _storage(storage, create)
    except FbmcoError:
        raise
    except (SQLAlchemyError, optuna.exceptions.OptunaError, OSError, ImportError, RuntimeError, ValueError) as error:
        if isinstance(guarded(storage), Url):  # a driver may quote a part of the password
            advice = "Check the URL, and that its driver is installed. In a password, write @ as %40."
            raise StorageError(
                f"Optuna cannot use {without_password(storage)}: {type(error).__name__}. {advice}"
            ) from None
        cause = str(error).partition("\n")[0]
        raise StorageError(
            f"Optuna cannot use {without_password(storage)}: {cause} Check the path or the URL."
        ) from error
    finally:
        optuna.logging.set_verbosity(verbosity)


def _storage(storage: Any, create: bool) -> BaseStorage:
    if storage is None or isinstance(storage, BaseStorage):
        return storage or InMemoryStorage()
    text = revealed(os.fspath(storage))
    if "://" in text and not text.startswith("sqlite"):
        return RDBStorage(text, skip_table_creation=not create)
    path = Path(os.path.expanduser(make_url(text).database or "" if "://" in text else text)).absolute()
    if not (create or path.is_file()):
        raise InvalidValue(f"There is no file {path}.")
    if path.is_file() and path.stat().st_size and not _is_optunas(path):
        raise InvalidValue(f"{path} is not an Optuna storage. Give another file.")
    if path.suffix == ".log":
        return JournalStorage(journal.JournalFileBackend(str(path)))
    return RDBStorage(URL.create("sqlite", database=str(path)).render_as_string(), skip_table_creation=not create)


def _is_optunas(path: Path) -> bool:
    """Check the file's format, as Optuna would write into any file, even an fbmco study."""
    if path.suffix == ".log":
        with path.open("rb") as file:
            return file.read(10) == b'{"op_code"'
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as connection, suppress(sqlite3.Error):
        return bool(connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'study_directions'").fetchone())
    return False
