"""Submit calls to a user's executor, which may be Dask's."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from fbmco._utils.global_state import optional_import

T = TypeVar("T")


def dask_client_of(executor: Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def submit(executor: Executor, call: Callable[[], T]) -> Future[T]:
    """Submit a call. On Dask it is unpickled inside its task, so that a missing module fails only that task.

    Dask would unpickle it in the worker's event loop, where an error ends the worker.
    """

    def evaluate(pickled: bytes) -> T:  # local, so that it goes by value to a worker that lacks fbmco
        loaded = pickle.loads(pickled)  # on a line of its own, so that only its own errors mention pickling
        return loaded()

    if dask_client_of(executor) is None:
        return executor.submit(call)
    return executor.submit(evaluate, optional_import("distributed.protocol.pickle", "dask").dumps(call))
