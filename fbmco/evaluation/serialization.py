"""Pickle functions and classes by value, so that a worker never has to run the user's script."""

from __future__ import annotations

import functools
import io
import pickle
import sys
import threading
import types
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import cloudpickle

_MAIN = "__main__"
_SPAWNED_MAIN = "__mp_main__"  # the script's name in a process that multiprocessing has spawned
_Cached: Any = type(functools.cache(print))
_registry_lock = threading.RLock()


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that collects the main module's functions and classes."""

    def __init__(self, file: IO[bytes], shared: Sequence[Any]) -> None:
        super().__init__(file)
        self.from_main: dict[str, Any] = {}
        self._positions = {id(thing): position for position, thing in enumerate(shared)}

    def persistent_id(self, thing: Any) -> int | None:
        return self._positions.get(id(thing))

    def reducer_override(self, thing: Any) -> Any:
        is_cached = isinstance(thing, _Cached)
        if not (is_cached or isinstance(thing, types.FunctionType | type)):
            return super().reducer_override(thing)
        name = thing.__name__
        is_from_main = thing.__module__ in (_MAIN, _SPAWNED_MAIN)
        if is_from_main and getattr(sys.modules[_MAIN], name, None) is thing:
            self.from_main[name] = thing
        if is_cached and (is_from_main or "<locals>" in thing.__qualname__):  # it would go by its name
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def pack(thing: Any, shared: Sequence[Any] = ()) -> bytes:
    """Pickle an object. The `shared` ones, which the worker already has, go by position, so `is` holds there."""
    file = io.BytesIO()
    packer = Packer(file, shared)
    with script_by_value():
        packer.dump(thing)
        packer.dump(packer.from_main)  # one pickler, so these are references into the first dump
    return file.getvalue()


@contextmanager
def script_by_value() -> Iterator[None]:
    """Have cloudpickle treat a spawned process's script as it does `__main__`, and not as an importable module."""
    main = sys.modules[_MAIN]
    with _registry_lock:
        is_needed = main.__name__ == _SPAWNED_MAIN and _SPAWNED_MAIN not in cloudpickle.list_registry_pickle_by_value()
        if is_needed:
            cloudpickle.register_pickle_by_value(main)
        try:
            yield
        finally:
            if is_needed:
                cloudpickle.unregister_pickle_by_value(main)


def unpack(file: IO[bytes], shared: Sequence[Any] = ()) -> Any:
    """Unpickle an object, and put what came from the main module into this process's, under the same names.

    Plain pickle looks for it there, as when the objective saves a model or maps a function over a process pool.
    """

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return shared[position]

    unpacker = Unpacker(file)
    thing = unpacker.load()
    vars(sys.modules[_MAIN]).update(unpacker.load())
    return thing


def objects_in(values: Iterable[Any]) -> list[Any]:
    """List the objects that compare by identity, among these values or inside their containers."""
    found = []
    for value in values:
        if isinstance(value, dict | list | tuple | set):
            found += objects_in(value.values() if isinstance(value, dict) else value)
        elif not isinstance(value, str | int | float | None):
            found.append(value)
    return found
