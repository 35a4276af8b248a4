"""The entries of a log: transactions as JSON, for a directory and for PostgreSQL."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbmco._utils.types import Memory
from fbmco.storage.serialization import ParamsCodec, as_json, metrics_to_plain
from fbmco.trial import Correction, Trial

FORMAT = 1
_NOT_FINITE = "$float"  # the key of an object that stands for NaN or an infinity, which JSON lacks
_FIELDS = {
    name.lstrip("_"): name
    for name in (
        *("number", "state", "origin", "reason", "note", "created_at", "finished_at", "log_density", "expected_gain"),
        *("diagnostics", "stderrs", "_runner", "_reruns", "_allowed", "_violation"),
    )
}


@dataclass
class Entry:
    """One transaction, or several in a row that were merged. Trials are left encoded, as most are later replaced."""

    id: str  # random, so that a writer can recognise its own entry
    previous: str  # the id of the entry before, or "" for the first
    format: int = FORMAT
    settings: Memory = field(default_factory=dict)
    trials: dict[int, Memory] = field(default_factory=dict)
    steps: list[list[Any]] = field(default_factory=list)
    earlier_spaces: list[list[Any]] = field(default_factory=list)
    attachments: dict[str, str] = field(default_factory=dict)  # in Base64, by digest

    @property
    def only_asks(self) -> bool:
        is_new = (trial["state"] == "pending" and not trial["corrections"] for trial in self.trials.values())
        return all(is_new) and not self.steps and self.settings.keys() <= {"memory"}

    def merge(self, later: Entry) -> None:
        self.id = later.id
        self.settings |= later.settings
        self.trials |= later.trials
        self.steps += later.steps
        self.earlier_spaces += later.earlier_spaces
        self.attachments |= later.attachments

    def dump(self) -> str:
        """Write standard JSON that starts with the id."""
        plain = {key: part for key, part in (vars(self) | {"trials": list(self.trials.values())}).items() if part}
        try:
            return as_json(plain, allow_nan=False)
        except ValueError:
            return as_json(_with_finite_numbers(plain))

    @classmethod
    def load(cls, text: str | bytes) -> Entry:
        """Read an entry, or only its heading if the format is a later one. A damaged entry is a ValueError."""
        try:
            text = text if isinstance(text, str) else text.decode("utf-8-sig")
            plain = json.loads(text, object_hook=_as_number) if _NOT_FINITE in text else json.loads(text)
            if plain["format"] > FORMAT:
                return cls(plain["id"], plain.get("previous", ""), plain["format"])
            trials = {trial["number"]: trial for trial in plain.get("trials", ())}
            return cls(**{"previous": ""} | plain | {"trials": trials})
        except (KeyError, TypeError) as error:
            raise ValueError(error) from error


def encode_trial(trial: Trial, codec: ParamsCodec) -> Memory:
    plain = {key: value for key, name in _FIELDS.items() if (value := getattr(trial, name)) is not None}
    corrections = [vars(each) | _encoded(each.params, each.metrics, codec) for each in trial.corrections]
    return plain | _encoded(trial._params, trial.metrics, codec) | {"corrections": corrections}


def decode_trial(plain: Memory, codec: ParamsCodec) -> Trial:
    corrections = (
        Correction(**each | {"params": codec.from_plain(each["params"]), "metrics": _metrics(each["metrics"])})
        for each in plain["corrections"]
    )
    return Trial(
        **{name: plain[key] for key, name in _FIELDS.items() if key in plain},
        _params=codec.from_plain(plain["params"]),
        metrics=_metrics(plain["metrics"]),
        corrections=tuple(corrections),
    )


def _encoded(params: Memory, metrics: Memory, codec: ParamsCodec) -> Memory:
    return {"params": codec.to_plain(params), "metrics": metrics_to_plain(metrics)}


def _metrics(plain: Memory) -> Memory:
    return {name: _read_only(value) if isinstance(value, list) else float(value) for name, value in plain.items()}


def _read_only(values: list[Any]) -> np.ndarray:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def _with_finite_numbers(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _with_finite_numbers(value) for key, value in plain.items()}
    if isinstance(plain, list | tuple):
        return [_with_finite_numbers(value) for value in plain]
    return {_NOT_FINITE: str(plain)} if isinstance(plain, float) and not math.isfinite(plain) else plain


def _as_number(plain: Memory) -> Any:
    return float(plain[_NOT_FINITE]) if len(plain) == 1 and plain.get(_NOT_FINITE) in ("nan", "inf", "-inf") else plain
