"""The entries of a log: transactions as JSON data, in the one format that every storage on disk holds."""

from __future__ import annotations

import base64
import json
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fbmco._utils.types import Memory
from fbmco.errors import InvalidValue
from fbmco.storage.migrations import upgraded

FORMAT = 5
_NOT_FINITE = "$float"  # the key of an object that stands for NaN or an infinity, which JSON lacks


@dataclass
class Entry:
    """One transaction, or several in a row that were merged. Trials are left encoded, as most are later replaced."""

    id: str  # random, so that a writer can recognise its own entry
    previous: str = ""  # the id of the entry before, if there is one
    format: int = FORMAT
    settings: Memory = field(default_factory=dict)
    trials: dict[int, Memory] = field(default_factory=dict)
    steps: list[list[Any]] = field(default_factory=list)
    earlier_spaces: list[list[Any]] = field(default_factory=list)  # for the record; the search does not use them
    attachments: dict[str, bytes] = field(default_factory=dict)

    def merge(self, later: Entry) -> None:
        self.id = later.id
        self.settings |= later.settings
        self.trials |= later.trials
        self.steps += later.steps
        self.earlier_spaces += later.earlier_spaces
        self.attachments |= later.attachments

    def dump(self) -> str:
        """Write standard JSON that starts with the id."""
        attachments = {name: base64.b64encode(content).decode() for name, content in self.attachments.items()}
        plain = vars(self) | {"trials": list(self.trials.values()), "attachments": attachments}
        return to_json({key: part for key, part in plain.items() if part})

    @classmethod
    def load(cls, text: str | bytes) -> Entry:
        """Read an entry, or only its heading if the format is a later one. A damaged entry is a ValueError."""
        try:
            plain = from_json(text if isinstance(text, str) else text.decode("utf-8-sig"))
            if plain["format"] > FORMAT:
                return cls(plain["id"], format=plain["format"])
            if "attachments" in plain:
                plain["attachments"] = {name: base64.b64decode(each) for name, each in plain["attachments"].items()}
            return cls.of(plain)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(error) from error

    @classmethod
    def of(cls, plain: Memory) -> Entry:
        """Make an entry of its parts, which may be those of an earlier format."""
        plain = upgraded(plain)
        plain["trials"] = {trial["number"]: trial for trial in plain.get("trials", ())}
        return cls(**plain)


def to_json(plain: Any) -> str:
    try:
        with suppress(ValueError):
            return json.dumps(plain, allow_nan=False)
        return json.dumps(_with_finite_numbers(plain))
    except TypeError as error:
        raise InvalidValue(
            f"A strategy's memory must be plain lists, dicts and numbers to be stored: {error}."
        ) from None


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=_as_number) if _NOT_FINITE in text else json.loads(text)


def _with_finite_numbers(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _with_finite_numbers(value) for key, value in plain.items()}
    if isinstance(plain, list | tuple):
        return [_with_finite_numbers(value) for value in plain]
    return {_NOT_FINITE: str(plain)} if isinstance(plain, float) and not math.isfinite(plain) else plain


def _as_number(plain: Memory) -> Any:
    return float(plain[_NOT_FINITE]) if len(plain) == 1 and plain.get(_NOT_FINITE) in ("nan", "inf", "-inf") else plain
