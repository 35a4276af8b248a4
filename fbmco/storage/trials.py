"""Encode a trial as JSON data. What follows from the study's problem, such as `value` and `feasible`, is left out."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbmco._utils.types import Memory
from fbmco.provenance import GenerationRecord
from fbmco.runner import Attempt, Runner
from fbmco.storage.serialization import ParamsCodec
from fbmco.trial import Correction, Trial

_ALWAYS = ("number", "state", "origin", "created_at", "stderrs")
_UNLESS_DEFAULT = (
    *("reason", "note", "finished_at", "log_density", "expected_gain", "expected_cost", "diagnostics"),
    *("_role", "_generation", "_abandons", "_fault", "_earlier_notes", "_whole_run"),
    *("_runner", "_is_queued", "_folder", "_allowed", "_violation", "_is_checked"),
    *("_attrs", "traceback", "seconds"),
)
_FIELDS = {name.removeprefix("_"): name for name in (*_ALWAYS, *_UNLESS_DEFAULT)}
_DEFAULTS = {name: getattr(Trial(0, {}, ""), name) for name in _UNLESS_DEFAULT}
_RECORDS = {"generation": GenerationRecord, "runner": Runner}


def encode_trial(trial: Trial, codec: ParamsCodec) -> Memory:
    fields = ((key, name, getattr(trial, name)) for key, name in _FIELDS.items())
    plain = {key: value for key, name, value in fields if name in _ALWAYS or value != _DEFAULTS[name]}
    plain |= {key: vars(plain[key]) for key in _RECORDS if key in plain}
    if trial._attempts:
        plain["attempts"] = list(map(vars, trial._attempts))
    if trial.corrections:
        plain["corrections"] = [vars(each) | _encoded(each.params, each.metrics, codec) for each in trial.corrections]
    return plain | _encoded(trial._params, trial.metrics, codec)


def decode_trial(plain: Memory, codec: ParamsCodec) -> Trial:
    fields = {_FIELDS[key]: value for key, value in plain.items() if key in _FIELDS}
    for key, record in _RECORDS.items():
        if key in plain:
            fields[_FIELDS[key]] = record(**plain[key])
    if attempts := plain.get("attempts"):
        fields["_attempts"] = tuple(Attempt(**each) for each in attempts)
    if corrections := plain.get("corrections"):
        fields["corrections"] = tuple(
            Correction(**each | {"params": codec.from_plain(each["params"]), "metrics": _metrics(each["metrics"])})
            for each in corrections
        )
    return Trial(**fields, _params=codec.from_plain(plain["params"]), metrics=_metrics(plain["metrics"]))


def _encoded(params: Memory, metrics: Memory, codec: ParamsCodec) -> Memory:
    return {"params": codec.to_plain(params), "metrics": {name: np.asarray(v).tolist() for name, v in metrics.items()}}


def _metrics(plain: Memory) -> Memory:
    return {name: _read_only(value) if isinstance(value, list) else float(value) for name, value in plain.items()}


def _read_only(values: list[Any]) -> np.ndarray:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
