"""`space.toml`: a table for each parameter, and `[[constraints]]` for linear constraints."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from fbmco.errors import InvalidValue
from fbmco.space import Candidates, Categorical, Space
from fbmco.space.description import is_parameter, read_description
from fbmco.space.nesting import Path as Keys
from fbmco.space.nesting import leaves
from fbmco.storage.serialization import space_to_plain
from fbmco.study.candidate_files import read_descriptors
from fbmco.tables.text_files import decode, read_bytes

_LIMIT = 10**7
_HEADER = re.compile(r"[ \t]*\[([^\[\]\"'\n]+)\][ \t]*(#.*)?")
_LONG_KEY = re.compile(r"^[ \t\[]*(?:[\w\"'-]{1,200} ?\. ?){100}", re.MULTILINE)  # tomllib takes quadratic time


def read_space(path: str | os.PathLike[str]) -> Space:
    """Read a search space from a TOML file.

    Args:
        path: A file with a table for each parameter, and `[[constraints]]` for linear constraints. A parameter's
            `descriptors` may be the path of a CSV or xlsx file, relative to this one.

    Returns:
        The space.

    Raises:
        InvalidValue: If the file cannot be read, or does not describe a valid space.
    """
    path = Path(os.path.expanduser(path))
    text = decode(read_bytes(path, _LIMIT), path).text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        tables = _parse(text)
        for (*_, key), entry in list(leaves(tables, is_parameter)):
            if isinstance(entry, dict):
                entry |= _with_descriptors(key, entry, path)
        return Space(*read_description(tables, may_be_yaml=False))
    except InvalidValue as error:
        raise type(error)(f"{path}: {error}") from None
    except (ValueError, RecursionError):  # Python refuses to read or to show an integer of thousands of digits
        raise InvalidValue(f"{path} has a number with too many digits, or lists nested too deeply. Fix it.") from None


def space_as_toml(space: Space) -> str:
    """Write a search space as TOML.

    Args:
        space: The space.

    Returns:
        The text of a file that `read_space` reads.

    Raises:
        InvalidValue: If the space is `Candidates`, or has predicates or choices that TOML cannot hold.
    """
    if isinstance(space, Candidates):
        how = "`update_space(candidates)`"
        raise InvalidValue(f"The space is a list of candidates, which no space file holds. Change it with {how}.")
    if space.predicates:
        raise InvalidValue("The space has constraints in Python, which no space file holds. Change it in Python.")
    plain = space_to_plain(space)
    tables: dict[str, Any] = {}
    for (name, entry), dimension in zip(plain["parameters"].items(), space.dimensions.values(), strict=True):
        if any(choice is None or isinstance(choice, dict) for choice in entry.get("choices", entry.get("values", ()))):
            raise InvalidValue(f'"{name}" has choices that no space file holds. Change the space in Python.')
        tables[name] = {key: value for key, value in entry.items() if value is not None and value is not False}
        if isinstance(dimension, Categorical) and dimension.descriptors is not None:
            tables[name]["descriptors"] = dimension.table.tolist()
    linear = [{key: value for key, value in entry.items() if value is not None} for entry in plain["linear"]]
    constraints = "".join(f"\n[[constraints]]\n{_inline(entry)}" for entry in linear)
    paths, constants = space.nesting.paths, space.nesting.constants
    if None in constants.values():
        raise InvalidValue("The space has a constant of None, which no space file holds. Change it in Python.")
    groups: dict[Keys, dict[str, Any]] = {(): {}}
    for name, value in constants.items():
        groups.setdefault(paths[name][:-1], {})[_key(paths[name][-1])] = value
    groups |= {paths.get(name, (name,)): entry for name, entry in tables.items()}
    blocks = (f"[{'.'.join(map(_key, path))}]\n" * bool(path) + _inline(entry) for path, entry in groups.items())
    return "\n".join(filter(None, blocks)) + constraints


def _key(name: object) -> str:
    return tomli_w.dumps({str(name): 0}).removesuffix(" = 0\n")


def _inline(entry: dict[str, Any]) -> str:
    """Write one line per key, as tomli_w would spread nested tables and lists over many."""
    return "".join(f"{key} = {_value(value)}\n" for key, value in entry.items())


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")


def _parse(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise InvalidValue("it has a name of more than a hundred parts. Put it in quotes.")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = int(found[1]) if (found := re.search(r"at line (\d+)", str(error))) else 0
        header = _HEADER.fullmatch(text.split("\n", line)[line - 1][:500]) if line else None
        if header and not re.fullmatch(r"[\w-]+", header[1].strip(), re.ASCII):
            raise InvalidValue(f'line {line}: such a name needs quotes. Write ["{header[1].strip()}"].') from None
        advice = "Text needs straight quotes, and numbers a decimal point, as in 0.5."
        raise InvalidValue(f"it is not valid TOML: {error}. {advice}") from None
    return tables


def _with_descriptors(name: str, entry: Any, path: Path) -> Any:
    """Load an entry's descriptors. Their table gives the choices too, unless those are listed."""
    if not (isinstance(entry, dict) and isinstance(entry.get("descriptors"), str | dict)):
        return entry
    given = entry["descriptors"]
    choices = entry.get("choices")
    if isinstance(given, dict):  # whose keys are text, whatever the choices are
        by_choice = [given.get(str(choice)) for choice in choices] if isinstance(choices, list) else given
        return {"choices": list(given)} | entry | {"descriptors": by_choice}
    is_plain = isinstance(choices, list) and all(isinstance(choice, str | int | float) for choice in choices)
    found = read_descriptors(path.parent / os.path.expanduser(given), name, choices if is_plain else None)
    return {"choices": list(found)} | entry | {"descriptors": found}
