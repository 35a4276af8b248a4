"""Keep our work, and our dependencies' imports, from changing the user's process."""

from __future__ import annotations

import functools
import importlib
import logging
import random
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fbmco.errors import MissingExtra


@contextmanager
def isolated_imports() -> Iterator[None]:
    """Undo what importing a library does to warning filters, logging and `random`.

    Environment variables stay, as a library sets them for its own later use: OpenMP's prevent aborts on macOS.
    """
    handlers = list(logging.root.handlers)
    state = random.getstate()
    filters = list(warnings.filters)
    loaded = len(sys.modules)
    try:
        yield
    finally:
        # Only after a real import, as any other change is the work of the user's own threads.
        if len(sys.modules) != loaded:
            logging.root.handlers[:] = handlers
            random.setstate(state)
            warnings.resetwarnings()
            warnings.filters.extend(filters)  # type: ignore[attr-defined]


def optional_import(name: str, extra: str) -> Any:
    """Import a module that only one of fbmco's extras installs."""
    try:
        with isolated_imports():
            return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise MissingExtra(
            f'This needs {package}. Run `pip install {package}`, or `pip install ".[{extra}]"` in a clone of fbmco.'
        ) from error


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep in fbmco it arises."""
    level = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("fbmco", "contextlib"):
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def isolated_numerics() -> Iterator[None]:
    """Ignore underflow and use one BLAS thread, as more are slower at our sizes and make results vary."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="warn", under="ignore"):
        yield


@functools.cache
def _thread_pools() -> Any:
    with isolated_imports():
        from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
