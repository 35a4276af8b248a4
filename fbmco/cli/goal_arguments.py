"""Goals and named results, as they are typed."""

from __future__ import annotations

import argparse
import json
import re
from contextlib import suppress
from typing import Any

import fbmco as fb
from fbmco.errors import InvalidValue
from fbmco.problem import Goal
from fbmco.tables.column_roles import Options
from fbmco.tables.single_column import read_column

Entry = tuple[str | None, Any]
_DIRECTIONS: dict[str, type[Goal]] = {
    **dict.fromkeys(["minimize", "minimise", "min"], fb.Minimize),
    **dict.fromkeys(["maximize", "maximise", "max"], fb.Maximize),
}
_SIDES = {"<=": "upper", "≤": "upper", ">=": "lower", "≥": "lower"}
_SIDES |= {f"{name}=": name for name in ("probability", "quantile", "worst")}
_FLAGS = {"true": 1.0, "false": 0.0, "none": None}
_ARGUMENT = re.compile(r"(match|scale)\s*=\s*(.+)")
_MATCH = re.compile(r"(.*?):\s*((?:match|scale)\s*=.+)")  # a path may have colons and commas of its own
_COLUMN = re.compile(r"(.+?\.\w+)\[(.+)\]")
_EXAMPLES = (
    'Write "yield:maximize", "cost:minimize,<=40", "pH:>=6.5,<=7.5", "stress:<=4e4,probability=0.99" or '
    '"curve:match=data.csv[signal],scale=0.1".'
)


def entry(text: str) -> Entry:
    """Parse VALUE or NAME=VALUE, for argparse. A named value may be an array."""
    name, equals, value = text.rpartition("=")
    try:
        if equals and (value.startswith("[") or _COLUMN.fullmatch(value)):
            return name.strip(), _numbers(value)
        return name.strip() if equals else None, _FLAGS[value.lower()] if value.lower() in _FLAGS else float(value)
    except InvalidValue as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{value!r} is not a number with a decimal point") from None


def read_result(loop: fb.BOLoop, values: list[Entry], errors: list[Entry]) -> dict[str, Any]:
    """Return the `value` and `stderr` of `tell`."""
    names = list(loop.goals or ())
    found: dict[str, Any] = {"stderr": None}
    for argument, entries in (("value", values), ("stderr", errors if names else errors[-1:])):
        given = dict(entries)
        if len(given) < len(entries) or (None in given and max(len(given), len(names)) > 1):
            example = " ".join(f"{name}=..." for name in names) or "one number"
            raise InvalidValue(f"Give each metric once and by its name: {example}" if names else f"Give {example}.")
        if not names and given.keys() - {None}:
            raise InvalidValue("This study has one value and no goals. Give a number, or add goals with fbmco update.")
        if given:
            found[argument] = given.get(None, given)
    return found


def read_goals(texts: list[str], reading: Options) -> dict[str, Goal]:
    """Parse NAME:GOAL, whose parts may be joined by commas or come in several flags."""
    parts: dict[str, list[str]] = {}
    for text in texts:
        matched = _MATCH.fullmatch(text)
        name, goal = matched.groups() if matched else text.rpartition(":")[::2]
        if not name.strip():
            raise InvalidValue(f"--goal {text!r} needs a metric's name and a colon. {_EXAMPLES}")
        own = re.split(r",(?=\s*scale\s*=)", goal) if matched else goal.split(",")
        parts.setdefault(name.strip(), []).extend(part.strip() for part in own)
    return {
        name: _match(name, own, reading) if _ARGUMENT.match(own[0]) else _goal(name, own) for name, own in parts.items()
    }


def _match(name: str, parts: list[str], reading: Options) -> Goal:
    arguments = {found[1]: found[2] for part in parts if (found := _ARGUMENT.fullmatch(part))}
    if len(arguments) < len(parts) or "match" not in arguments:
        raise InvalidValue(f'"{name}" can have one match= and one scale=, and no other goal. {_EXAMPLES}')
    numbers = {key: _numbers(text, reading.decimal, reading.encoding) for key, text in arguments.items()}
    return fb.Match(numbers["match"], numbers.get("scale"))


def _numbers(text: str, decimal: str | None = None, encoding: str | None = None) -> Any:
    """Parse a number, a list in brackets, or FILE[COLUMN]."""
    if not text.startswith("[") and (column := _COLUMN.fullmatch(text)):
        return read_column(column[1], column[2], decimal, encoding)
    try:
        return json.loads(text) if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise InvalidValue(f"{text[:60]!r} must be a number, a list such as [1.5,null,2], or FILE[COLUMN].") from None


def _goal(name: str, parts: list[str]) -> Goal:
    kinds = [_DIRECTIONS[part.lower()] for part in parts if part.lower() in _DIRECTIONS]
    limits = [_limit(name, part) for part in parts if part.lower() not in _DIRECTIONS]
    if len(kinds) > 1 or len(dict(limits)) < len(limits):
        raise InvalidValue(f'The goal for "{name}" has two directions, or two limits on one side. Keep one.')
    if not kinds and dict(limits).keys() & {"quantile", "worst"}:
        raise InvalidValue(f'The goal for "{name}" needs minimize or maximize. A limit takes probability=.')
    return (kinds[0] if kinds else fb.Limit)(**dict(limits))


def _limit(name: str, part: str) -> tuple[str, float]:
    if found := re.fullmatch(f"({'|'.join(_SIDES)})(.+)", part.replace(" ", "")):
        with suppress(ValueError):
            return _SIDES[found[1]], float(found[2])
    raise InvalidValue(f'The goal for "{name}" cannot have {part!r}. {_EXAMPLES}')
