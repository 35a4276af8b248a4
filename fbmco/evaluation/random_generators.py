"""Notice an objective that draws from a copy of a random generator, and so repeats the numbers of other copies.

The copies are not reseeded. That would change an objective which only clones its generator, as scikit-learn does.
"""

from __future__ import annotations

import contextlib
import io
import pickle
import random
import sys
from typing import Any

import numpy as np

from fbmco.evaluation.serialization import Packer, script_by_value

REPEATED_NUMBERS = (
    "The objective draws from a random generator that was created outside it. Workers get copies of that generator, "
    "so trials repeat each other's random numbers. Create it inside the objective, as with "
    "np.random.default_rng(fbmco.current_trial().number)."
)


def generators_in(objective: Any) -> dict[int, Any]:
    """Return the generators that would be pickled with the objective, by their `id`."""
    torch = sys.modules.get("torch")
    kinds = (np.random.BitGenerator, random.Random, *([torch.Generator] if torch else []))
    found = {}

    class Discard(io.BytesIO):
        def write(self, data: Any) -> int:
            return 0

    class Finder(Packer):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, kinds):
                found[id(thing)] = thing
            return super().reducer_override(thing)

    with contextlib.suppress(Exception), script_by_value():  # the pool reports what it cannot pickle
        Finder(Discard(), ()).dump(objective)
        return found
    return {}


def states_of_copies(generators: dict[int, Any]) -> list[bytes]:
    """Return the states of those generators that have been copied since `generators_in` found them."""
    return [pickle.dumps(_state(each)) for original, each in generators.items() if id(each) != original]


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state, getattr(generator.seed_seq, "n_children_spawned", 0)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state().tolist()
