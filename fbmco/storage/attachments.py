"""The large parts of a study: descriptors, candidates, guesses and earlier studies.

Settings are read at every change, so they hold only the digests by which these are kept.
"""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from fbmco._utils.types import Memory
from fbmco.problem import Problem, Source
from fbmco.space import Candidates, Categorical, Space
from fbmco.storage.serialization import ParamsCodec, differences, space_from_plain, space_to_plain

Fetch = Callable[[str], bytes]


class Attachments(dict[str, bytes]):
    """Contents to be written, by digest."""

    def of_space(self, space: Space) -> Memory:
        """Attach a space's arrays, and return the space as the settings hold it."""
        plain = space_to_plain(space)
        for name, dimension in space.dimensions.items():
            if isinstance(dimension, Categorical) and dimension.descriptors is not None:
                plain["parameters"][name]["descriptors"] = self._of_array(dimension.table)
        if isinstance(space, Candidates):  # their choices may be a million names
            return {"columns": self._add(json.dumps(plain).encode()), "rows": self._of_array(space.table)}
        return plain

    def of_prior_knowledge(self, problem: Problem, codec: ParamsCodec) -> str | None:
        sources = [vars(source) | {"params": list(map(codec.dump, source.params))} for source in problem.sources]
        plain = {"guesses": list(map(codec.dump, problem.guesses)), "sources": sources}
        return self._add(json.dumps(plain).encode()) if problem.guesses or sources else None

    def _of_array(self, array: np.ndarray) -> str:
        np.save(file := io.BytesIO(), np.ascontiguousarray(array, dtype="<f8"), allow_pickle=False)
        return self._add(file.getvalue())

    def _add(self, content: bytes) -> str:
        digest = hashlib.sha256(content).hexdigest()
        self[digest] = content
        return digest


def read_space(stored: Memory, fetch: Fetch) -> Space:
    plain = json.loads(fetch(stored["columns"])) if "rows" in stored else stored
    parameters = {
        name: entry | {"descriptors": _array(fetch(entry["descriptors"]))} if "descriptors" in entry else entry
        for name, entry in plain["parameters"].items()
    }
    space = space_from_plain(plain | {"parameters": parameters})
    return Candidates.of_numbers(space.dimensions, _array(fetch(stored["rows"]))) if "rows" in stored else space


def same_space(stored: Memory, given: Space, fetch: Fetch) -> tuple[Space, list[str]]:
    """Return the given space in the order of the stored one, and how the two differ."""
    if isinstance(given, Candidates) and "rows" in stored:
        if Attachments().of_space(given) != stored:
            earlier = read_space(stored, fetch)
            given = given.keeping({n: getattr(d, "choices", ()) for n, d in earlier.dimensions.items()}, earlier)
        return given, ["the candidates or their descriptors are others"] * (Attachments().of_space(given) != stored)
    if isinstance(given, Candidates) or "rows" in stored:
        return given, ["only one of them is a list of candidates"]
    found = differences(stored, Attachments().of_space(given))
    if found or given.names == tuple(stored["parameters"]):
        return given, found
    return given.with_parameters({name: given.parameters[name] for name in stored["parameters"]}), found


def read_prior_knowledge(content: bytes | None, codec: ParamsCodec) -> dict[str, Any]:
    plain: dict[str, Any] = {"guesses": [], "sources": []} if content is None else json.loads(content)
    sources = [Source(**entry | {"params": list(map(codec.load, entry["params"]))}) for entry in plain["sources"]]
    return {"guesses": list(map(codec.load, plain["guesses"])), "sources": sources}


def _array(content: bytes) -> np.ndarray:
    return np.load(io.BytesIO(content), allow_pickle=False)
