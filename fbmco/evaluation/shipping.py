"""Sending functions and classes to a worker by value, so that it never has to run the user's script."""

from __future__ import annotations

import io
import pickle
import sys
import types
from typing import IO, Any

import cloudpickle


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the functions and classes of the main module that it meets."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.from_main: dict[str, Any] = {}

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.FunctionType | type) and thing.__module__ == "__main__":
            name = thing.__name__
            if getattr(sys.modules["__main__"], name, None) is thing:
                self.from_main[name] = thing
        return super().reducer_override(thing)


def pack(thing: Any) -> bytes:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(thing)
    packer.dump(packer.from_main)  # one pickler, so these are references into the first dump
    return file.getvalue()


def unpack(file: IO[bytes]) -> Any:
    """The packed object. What came from the main module goes into this process's, under the same names.

    Plain pickle looks for it there, as when the objective saves a model or maps a function over a process pool.
    """
    unpickler = pickle.Unpickler(file)
    thing = unpickler.load()
    vars(sys.modules["__main__"]).update(unpickler.load())
    return thing
