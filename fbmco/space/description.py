"""Parameters from plain data: the schema of a space file, of `Space.from_dict` and of a stored study."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from fbmco._utils.checks import hint
from fbmco.errors import InvalidValue
from fbmco.space import distribution
from fbmco.space.constraints import Linear
from fbmco.space.dimensions import Categorical, Integer, Real
from fbmco.space.fidelity import Fidelity
from fbmco.space.nesting import Path, dotted, leaves
from fbmco.space.uncertain import Uncertain

TYPES: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}
_KINDS = [*TYPES, "uncertain"]
_EXPONENT = re.compile(r"-?(\d(\.\d*)?e[+-]?|\d+e[+-])\d\d?")
_NUMBERS = ("low", "high", "step", "scatter", "lower", "upper", "equals", "tolerance", "loc", "scale")


def read_description(description: Any, may_be_yaml: bool) -> tuple[dict[str, Any], list[Linear]]:
    """Return nested parameters and constants, and the linear constraints."""
    if not isinstance(description, Mapping):
        raise InvalidValue(f"A space is described by a mapping of names, not by {repr(description)[:80]}.")
    if is_parameter((), description):
        raise InvalidValue('A parameter needs a name. Put its settings under one, such as [rate] and type = "real".')
    entries = dict(description)
    linear = entries.pop("constraints") if isinstance(entries.get("constraints"), list) else []
    tree: dict[str, Any] = {}
    for path, entry in leaves(entries, is_parameter):
        node = tree
        for group in path[:-1]:
            node = node.setdefault(group, {})
        if isinstance(entry, list):
            advice = 'Give it the type "categorical", and as its choices this list, or a list of only this list.'
            raise InvalidValue(f'"{dotted(path)}" is a list, which could be choices or a constant. {advice}')
        if may_be_yaml and isinstance(entry, Mapping) and isinstance(entry.get("choices"), list):
            entry = {**entry, "choices": list(map(_as_meant, entry["choices"]))}
        entry = _as_meant(entry) if may_be_yaml else entry
        node[path[-1]] = parameter_of(dotted(path), entry) if isinstance(entry, Mapping) and entry else entry
    return tree, constraints_of(linear)


def is_parameter(path: Path, entry: Mapping[str, Any]) -> bool:
    """Tell a parameter from a group, which may have a constant named "type". A misspelt one must not pass for one."""
    keys = {key for key, value in entry.items() if not isinstance(value, Mapping)}
    is_known = "type" in keys and str(entry["type"]).strip().lower() in _KINDS
    return is_known or keys >= {"low", "high"} or "choices" in keys or keys >= {"type", "distribution"}


def parameter_of(name: str, entry: Mapping[str, Any]) -> Any:
    arguments = _with_numbers(entry)
    kind = str(arguments.pop("type", None)).strip().lower()
    if kind not in _KINDS:
        fault = f"type cannot be {entry['type']!r}" if "type" in entry else "it needs a type"
        raise InvalidValue(f'"{name}": {fault}. {hint(kind, _KINDS)}')
    if kind == "uncertain":
        return Uncertain(_random(name, {key: value for key, value in arguments.items() if value is not None}))
    if isinstance(arguments.get("scatter"), Mapping):
        arguments["scatter"] = _random(name, _with_numbers(arguments["scatter"]))
    is_fidelity, target = arguments.pop("fidelity", False), arguments.pop("target", None)
    if is_fidelity is not True and (is_fidelity is not False or target is not None):
        raise InvalidValue(f'"{name}": to make it a fidelity, write fidelity = true, without quotes.')
    dimension = _construct(f'"{name}"', TYPES[kind], arguments)
    return Fidelity(dimension, target=target) if is_fidelity else dimension


def constraints_of(entries: list[Any]) -> list[Linear]:
    return [
        _construct(f"Constraint {index}", Linear, _with_numbers(entry) if isinstance(entry, Mapping) else entry)
        for index, entry in enumerate(entries, 1)
    ]


def _as_meant(value: Any) -> Any:
    """Read 1e-4, which YAML 1.1 takes for text, but not a hash such as 12e45."""
    return float(value) if isinstance(value, str) and _EXPONENT.fullmatch(value) else value


def _with_numbers(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Read numbers such as 1e-5, which YAML 1.1 takes for text."""
    arguments = dict(entry)
    for key in _NUMBERS:
        if isinstance(text := entry.get(key), str) and "e" in text.lower():
            with contextlib.suppress(ValueError):
                arguments[key] = float(text)
    return arguments


def _random(name: str, plain: dict[str, Any]) -> Any:
    try:
        return plain["values"] if plain.keys() == {"values"} else distribution.from_plain(plain)
    except InvalidValue as error:
        raise InvalidValue(f'"{name}": {error}') from None


def _construct(label: str, cls: Any, arguments: Any) -> Any:
    names = [field.name for field in fields(cls)]
    if not isinstance(arguments, dict):
        raise InvalidValue(f"{label} must be a table with the keys {names}.")
    for key, value in arguments.items():
        if key not in names:
            raise InvalidValue(f"{label}: there is no setting {key!r}. {hint(key, names)}")
        if key in ("log", "ordered") and value not in (True, False):
            raise InvalidValue(f"{label}: {key} must be true or false, without quotes, but is {value!r}.")
    for key in {"low", "high", "choices", "weights"} & set(names) - arguments.keys():
        raise InvalidValue(f"{label}: {key} is missing.")
    return cls(**arguments)
