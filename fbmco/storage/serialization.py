"""Serialise spaces and their values for JSON and TOML. Nothing here runs code from a file."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fbmco._utils.checks import is_number
from fbmco._utils.types import Params
from fbmco.errors import InvalidValue
from fbmco.space import Categorical, Linear, Space, distribution
from fbmco.space.conditions import AnyOf
from fbmco.space.description import TYPES, constraints_of, parameter_of
from fbmco.space.nesting import Nesting, dotted

_HOW_TO_RESUME = "To ask for trials, resume it with `BOLoop(space, storage=...)`."
_OWN_FORMAT = ("descriptors", "scatter")


@dataclass(frozen=True, eq=False)
class Unavailable:
    """A Python object of which a file holds only the description. It prints like that object, and equals it."""

    description: str

    def __repr__(self) -> str:
        return self.description

    def __eq__(self, other: object) -> bool:
        return to_plain(other) == {"object": self.description}

    def __hash__(self) -> int:
        return hash(self.description)

    def __call__(self, params: Any) -> bool:
        raise InvalidValue(
            f"The study has the constraint {self.description}, a Python function that its file cannot hold. "
            + _HOW_TO_RESUME
        )


@functools.lru_cache(8)
def check_available(space: Space) -> None:
    """Refuse a space with unavailable choices, so that an objective never gets a mere description."""
    for name, dimension in space.dimensions.items():
        if isinstance(dimension, Categorical) and any(map(_is_unavailable, dimension.choices)):
            raise InvalidValue(
                f'"{name}" has Python objects as choices, which the study\'s file cannot hold. ' + _HOW_TO_RESUME
            )


def _is_unavailable(value: Any) -> bool:
    parts = list(value.items()) if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return isinstance(value, Unavailable) or any(map(_is_unavailable, parts))


def describe(thing: Any) -> str:
    """Name an object in the same way in every process."""
    return getattr(thing, "__qualname__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing))


def to_plain(value: Any) -> Any:
    """Convert to JSON. A value that JSON lacks becomes an object whose one key gives its type."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is float and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        items = [to_plain(item) for item in value]
        return items if type(value) is list else {"tuple": items}
    if type(value) is dict:
        return {"dict": [[to_plain(key), to_plain(item)] for key, item in value.items()]}
    return {"object": describe(value)}


def from_plain(plain: Any) -> Any:
    match plain:
        case float() | int() | str():  # first, as a large study has millions
            return plain
        case list():
            return [from_plain(item) for item in plain]
        case {"tuple": items}:
            return tuple(from_plain(items))
        case {"dict": pairs}:
            return dict(from_plain(pairs))
        case {"float": text}:
            return float(text)
        case {"object": description}:
            return Unavailable(description)
    return plain


class ParamsCodec:
    """A codec that stores params by value, to outlast changes to the space, and loads the space's own choices."""

    def __init__(self, space: Space, strict: bool = True) -> None:
        self._choices: dict[str, dict[str, Any]] = {}
        for name, dimension in space.dimensions.items():
            if isinstance(dimension, Categorical):
                others = [choice for choice in dimension.choices if type(choice) is not str]  # text is its own copy
                self._choices[name] = {json.dumps(to_plain(choice)): choice for choice in others}
                if strict and len(self._choices[name]) < len(others):
                    raise InvalidValue(
                        f'"{name}": a file could not tell its choices apart. Use names as the choices, and look '
                        "the objects up in the objective."
                    )

    def dump(self, params: Params) -> str:
        return json.dumps(self.to_plain(params))

    def load(self, text: str) -> Params:
        return self.from_plain(json.loads(text))

    def to_plain(self, params: Params) -> dict[str, Any]:
        return {name: to_plain(value) for name, value in params.items()}

    def from_plain(self, params: dict[str, Any]) -> Params:
        return {
            name: self._choices[name].get(json.dumps(plain), from_plain(plain))
            if name in self._choices
            else from_plain(plain)
            for name, plain in params.items()
        }


def space_to_plain(space: Space) -> dict[str, Any]:
    """Convert a space to JSON, without descriptors or rows of candidates."""
    parameters: dict[str, Any] = {}
    for name, dimension in space.dimensions.items():
        if name in space.uncertain:
            parameters[name] = {
                "type": "uncertain",
                **_random_to_plain(space.uncertain[name].distribution),
                "when": None,
            }
            continue
        entry: dict[str, Any] = {"type": next(kind for kind, cls in TYPES.items() if isinstance(dimension, cls))}
        entry |= {f.name: to_plain(getattr(dimension, f.name)) for f in fields(dimension) if f.name not in _OWN_FORMAT}
        if name in space.scattered:
            scatter = space.scattered[name].scatter
            entry["scatter"] = float(scatter) if is_number(scatter) else _random_to_plain(scatter)
        if isinstance(dimension, Categorical):
            entry["choices"] = to_plain(list(dimension.choices))
        when = {parent: to_plain(values) for parent, values in space.conditions.wanted[name].items()}
        parameters[name] = entry | {"when": when or None}
        if name in space.target_fidelity:
            parameters[name] |= {"fidelity": True, "target": to_plain(space.target_fidelity[name])}
    linear = [
        {"weights": {n: float(w) for n, w in c.weights.items()}}
        | {limit: to_plain(getattr(c, limit)) for limit in ("lower", "upper", "equals")}
        | ({"tolerance": float(c.tolerance)} if c.tolerance else {})
        for c in space.constraints
        if isinstance(c, Linear)
    ]
    predicates = [describe(predicate) for predicate in space.predicates]
    plain = {"parameters": parameters, "linear": linear, "predicates": predicates, "takes_array": space.takes_array}
    if paths := [list(path) for path in space.nesting.paths.values()]:
        plain |= {"paths": paths, "constants": {name: to_plain(v) for name, v in space.nesting.constants.items()}}
    return plain


def _random_to_plain(given: Any) -> dict[str, Any]:
    return (
        {"values": to_plain(list(given))} if isinstance(given, tuple) else distribution.Distribution(given).to_plain()
    )


def space_from_plain(plain: Mapping[str, Any]) -> Space:
    parameters = {}
    for name, entry in plain["parameters"].items():
        when = entry["when"] and {parent: AnyOf(from_plain(values)) for parent, values in entry["when"].items()}
        parameters[name] = parameter_of(name, {key: from_plain(value) for key, value in entry.items()} | {"when": when})
    space = Space(parameters, [*constraints_of(plain["linear"]), *map(Unavailable, plain["predicates"])])
    space.takes_array = plain["takes_array"]
    space.nesting = Nesting({dotted(path): tuple(path) for path in plain.get("paths", ())}, _constants(plain))
    return space


def _constants(plain: Mapping[str, Any]) -> Params:
    return {name: from_plain(value) for name, value in plain.get("constants", {}).items()}


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Describe how two serialised spaces differ, apart from the order of their parameters."""
    old, new = stored["parameters"], given["parameters"]
    found = [f'"{name}" is missing' for name in old if name not in new]
    found += [f'"{name}" is new' for name in new if name not in old]
    for name in (name for name in old if name in new):
        if old[name].get("descriptors") != new[name].get("descriptors"):
            found.append(f'"{name}" has {"other" if "descriptors" in new[name] else "no"} descriptors')
        keys = [key for key in old[name] | new[name] if key != "descriptors"]
        for key in ["type"] if old[name]["type"] != new[name]["type"] else keys:
            was, now = old[name].get(key), new[name].get(key)
            if was != now or (key == "choices" and json.dumps(was) != json.dumps(now)):
                found.append(f'"{name}" has {key}={from_plain(now)!r} instead of {from_plain(was)!r}')
    before, after = _constants(stored), _constants(given)
    for name in (name for name in before | after if repr(before.get(name, ...)) != repr(after.get(name, ...))):
        was, now = (repr(each[name]) if name in each else "absent" for each in (before, after))
        found.append(f'the constant "{name}" is {now} instead of {was}')
    if stored["linear"] != given["linear"]:
        found.append(f"the linear constraints are {given['linear']} instead of {stored['linear']}")
    if len(stored["predicates"]) != len(given["predicates"]):
        found.append(f"there are {len(given['predicates'])} predicates instead of {len(stored['predicates'])}")
    return found
