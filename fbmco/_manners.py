"""Keep our work, and our dependencies' imports, from changing the user's process."""

from __future__ import annotations

import functools
import logging
import os
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def tidy_imports() -> Iterator[None]:
    """Undo what importing a library does to warning filters, the environment, logging and `random`."""
    variables, handlers, state = set(os.environ), list(logging.root.handlers), random.getstate()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for name in set(os.environ) - variables:
            del os.environ[name]
        logging.root.handlers[:] = handlers
        random.setstate(state)


@contextmanager
def one_thread() -> Iterator[None]:
    """At our matrix sizes more threads are slower, and make results depend on the machine."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> Any:
    with tidy_imports():
        from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
