"""The outcome of an evaluation: reading it from what an objective returned, and putting it on a trial."""

from __future__ import annotations

import contextlib
import json
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbmco._utils.checks import as_array, as_value, check_number, closest_name, hint
from fbmco._utils.types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.problem import VALUE, Goals, Observation
from fbmco.trial import Correction, Fault, State, Trial

_LONGEST_OTHER_METRIC = 1_000_000  # values in an array that has no goal
_LONGEST_REASON = 10_000  # characters; an exception's message can hold a whole array
_LONGEST_TRACEBACK = 20_000
_LONGEST_ATTRS = 100_000  # as JSON; a trial is stored whole at each change


@dataclass(frozen=True)
class Outcome:
    """How an evaluation ended: with `metrics`, with a `reason` why there are none, or with some of each."""

    state: State
    metrics: dict[str, Any] = field(default_factory=dict)
    stderrs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    fault: Fault | None = None
    attrs: Memory | None = None
    traceback: str | None = None
    seconds: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], stderr: Any, goals: Goals) -> Outcome:
        """Check the given metrics and keep the finite ones. The outcome is done if any goal's metric has a value."""
        errors = _errors(stderr, list(goals), given)
        given = {name: each.value if isinstance(each, Observation) else each for name, each in given.items()}
        metrics, unkept = {}, []
        faults = {name: f'"{name}" is missing' for name in goals if name not in given}
        for name, value in given.items():
            if name not in goals:
                with contextlib.suppress(InvalidValue):  # a model or a path beside the metrics must not cost them
                    if np.size(number_or_array := _number_or_array(value)) <= _LONGEST_OTHER_METRIC:
                        metrics[name] = number_or_array
                    else:
                        unkept.append(
                            f'"{name}" is past the limit of {_LONGEST_OTHER_METRIC:,} values, and is not kept'
                        )
            elif name in goals.matches:
                if (array := goals.matches[name].read(name, value)) is None:
                    faults[name] = f'"{name}" is not finite'
                else:
                    metrics[name] = array
            elif math.isfinite(number := _number(value, name)):
                metrics[name] = number
            else:
                label = "the value" if name == VALUE else f'"{name}"'
                faults[name] = f"{label} is {None if value is None else number}"
        reason = ", ".join([*faults.values(), *unkept]) or None
        errors = {name: error for name, error in errors.items() if name in metrics}
        state: State = "failed" if len(faults) == len(goals) else "done"
        return cls(state, metrics, errors, reason, "missing metric" if faults else None)


def read_report(value: Any, goals: Goals) -> dict[str, float]:
    """Read the numbers in one step's report, with NaN for any that is not finite. Other entries are dropped."""
    given = goals.metrics_in(value)
    numbers = {name: _number(given[name], name) for name in goals if name in given}
    for name in () if numbers else goals:
        if meant := closest_name(name, given):
            raise InvalidValue(f'The report lacks "{name}". Is "{meant}" meant for it?')
    for name in (name for name in given if name not in goals):
        with contextlib.suppress(InvalidValue):
            numbers[name] = as_value(given[name])
    if not numbers:
        raise InvalidValue(f"A report must have a number for one of {list(goals)}, but is {repr(value)[:200]}.")
    return {name: number if math.isfinite(number) else math.nan for name, number in numbers.items()}


def with_outcome(trial: Trial, outcome: Outcome, params: Params | None = None, note: str | None = None) -> Trial:
    """Copy the trial with this outcome. An earlier outcome, and earlier params, stay among its corrections."""
    now = time.time()
    changed = replace(trial, state=outcome.state, metrics=outcome.metrics, stderrs=outcome.stderrs)
    changed.reason = outcome.reason and _storable(outcome.reason[:_LONGEST_REASON])
    changed._fault = outcome.fault
    changed.finished_at = trial.finished_at or now
    changed._runner, changed._is_queued = None, False
    changed.value = outcome.metrics.get(VALUE)
    changed.stderr = outcome.stderrs.get(VALUE)
    moved = params is not None and params != trial._params
    if moved or trial.state != "pending":
        before = Correction(now, trial.state, trial._params, trial.value, trial.stderr, trial.reason)
        before = replace(before, metrics=trial.metrics, stderrs=trial.stderrs)
        changed.corrections += (before,)
    if params is not None and moved:
        changed = replace(changed, _params=params, log_density=None, _allowed=True, _violation=0.0, _is_checked=False)
    _set_note(changed, note)
    return with_details(changed, outcome)


def with_details(trial: Trial, outcome: Outcome) -> Trial:
    """Copy the trial with what an outcome says beside its result."""
    traceback = _storable(outcome.traceback[-_LONGEST_TRACEBACK:]) if outcome.traceback else trial.traceback
    attrs = {**(trial._attrs or {}), **(outcome.attrs or {})} or None
    seconds = trial.seconds if outcome.seconds is None else outcome.seconds
    return replace(trial, _attrs=attrs, traceback=traceback, seconds=seconds)


def read_attrs(given: Any, earlier: Mapping[str, Any] | None = None) -> Memory:
    """Copy attributes as JSON values, and check their size together with a trial's `earlier` ones."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, os.PathLike | Mapping):
            return dict(value) if isinstance(value, Mapping) else os.fspath(value)
        raise TypeError(f"{repr(value)[:80]} is none")

    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InvalidValue(f'attrs must be values by name, as in {{"lot": 12}}, but is {repr(given)[:80]}.')
    try:
        text = json.dumps({**(earlier or {}), **given}, default=plain, ensure_ascii=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidValue(f"An attribute must be a JSON value, but {error}. Convert it, as with str().") from None
    if len(text) > _LONGEST_ATTRS:
        raise InvalidValue(f"A trial's attrs are past the limit of {_LONGEST_ATTRS:,} characters. Use its directory.")
    changed: Memory = json.loads(json.dumps(given, default=plain, ensure_ascii=False).encode(errors="replace"))
    return changed


def amended(trial: Trial, params: Params | None, note: str | None) -> Trial:
    """Copy the trial with another note or, if it is pending, other params."""
    changed = trial if params is None else with_outcome(trial, Outcome("pending"), params)
    changed = replace(changed, finished_at=trial.finished_at)
    _set_note(changed, note)
    return changed


def notes_of(trial: Trial) -> list[str]:
    """List every note that the trial has had, oldest first."""
    return [*(trial._earlier_notes or ()), *filter(None, [trial.note])]


def _set_note(trial: Trial, note: str | None) -> None:
    if note is not None:
        if trial.note and trial.note != _storable(note):
            trial._earlier_notes = notes_of(trial)
        trial.note = _storable(note)


def _storable(text: object) -> str:
    """Escape lone surrogates, which messages about files can hold and UTF-8 cannot."""
    return str(text).encode(errors="backslashreplace").decode()


def _number(value: Any, name: str) -> float:
    try:
        return as_value(value)
    except InvalidValue:
        if name == VALUE:
            raise
        raise InvalidValue(f'"{name}" must be one number, but is {repr(value)[:200]}.') from None


def _number_or_array(value: Any) -> Any:
    """Read a metric that has no goal. An array may have gaps, but a number that is not finite was not measured."""
    try:
        number = as_value(value)
    except InvalidValue:
        return as_array("A metric", value, math.inf)
    if not math.isfinite(number):
        raise InvalidValue("It has no value.")
    return number


def _errors(stderr: Any, wanted: list[str], given: Mapping[str, Any]) -> dict[str, float]:
    """Collect the standard errors by metric, from `stderr` and from each `Observation`."""
    if not (stderr is None or isinstance(stderr, Mapping)):
        if len(wanted) > 1:
            raise InvalidValue(f'stderr must name its metrics, as in {{"{wanted[0]}": {stderr!r}}}.')
        stderr = {wanted[0]: stderr}
    observed = {name: each.stderr for name, each in given.items() if isinstance(each, Observation)}
    errors = {}
    for name, error in [*observed.items(), *(stderr or {}).items()]:
        if name not in given:
            raise InvalidValue(f'stderr names "{name}", which is not in the result. {hint(name, given)}')
        if name in errors:
            raise InvalidValue(f'"{name}" is an Observation, and has its own error. Leave it out of stderr.')
        try:
            number = as_value(error)
        except InvalidValue:
            advice = "For errors of a target, use scale=."
            raise InvalidValue(f'The stderr of "{name}" must be one number, not {repr(error)[:80]}. {advice}') from None
        if not math.isnan(number):  # as that of a single reading is, which leaves it to the model
            check_number("stderr", number, low=0)
            errors[name] = number
    return errors
