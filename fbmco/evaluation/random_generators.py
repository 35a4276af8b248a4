"""Give each trial in a worker its own random numbers. A copy of the script's generator would repeat other copies'."""

from __future__ import annotations

import contextlib
import io
import os
import random
import socket
import sys
import types
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbmco.evaluation.serialization import Packer, script_by_value


@dataclass
class Generators:
    """The generators that are pickled with an objective, by their `id`, and the modules that a worker imports anew."""

    pickled: dict[int, Any] = field(default_factory=dict)
    modules: set[str] = field(default_factory=set)
    process: object = None  # the run's, in which nothing is a copy

    @classmethod
    def of(cls, objective: Any) -> Generators:
        found = cls(process=_this_process())

        class Discard(io.BytesIO):
            def write(self, data: Any) -> int:
                return 0

        class Finder(Packer):
            def reducer_override(self, thing: Any) -> Any:
                # scikit-learn clones an estimator's generator, so that every fit has the same numbers.
                if not isinstance(thing, type) and hasattr(type(thing), "get_params"):
                    return int, ()
                if isinstance(thing, types.FunctionType | type | types.ModuleType):
                    found.modules.add(getattr(thing, "__module__", thing.__name__))
                if generator := _generator(thing):
                    found.pickled[id(generator)] = generator
                return super().reducer_override(thing)

        with contextlib.suppress(Exception), script_by_value():  # the pool reports what it cannot pickle
            Finder(Discard(), ()).dump(objective)
        return found

    def branch(self, number: int) -> None:
        """Seed each copy anew, from its own next number and the trial's."""
        if self.process in (None, _this_process()) and all(id(each) == key for key, each in self.pickled.items()):
            return
        modules = (vars(sys.modules[name]) for name in self.modules & sys.modules.keys())
        imported = (_generator(value) for names in modules for value in list(names.values()))
        copies = [*self.pickled.values(), *filter(None, imported if self.process != _this_process() else ())]
        for each in {id(each): each for each in copies}.values():
            if isinstance(each, np.random.BitGenerator):
                each.__init__([each.random_raw(), number])  # type: ignore[misc]  # so that its children differ too
            elif isinstance(each, random.Random):
                each.seed(f"{each.random()} {number}")
            else:
                each.manual_seed(hash((each.initial_seed(), number)) % 2**63)


def _generator(thing: Any) -> Any:
    if issubclass(type(thing), np.random.Generator | np.random.RandomState):
        return thing._bit_generator
    torch = sys.modules.get("torch")
    kinds = (np.random.BitGenerator, random.Random, *([torch.Generator] if torch else []))
    return thing if issubclass(type(thing), kinds) else None


def _this_process() -> object:
    return socket.gethostname(), os.getpid()
