"""Change what a study already holds: correct a trial, or update the problem, the settings or the label."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.checks import closest_name, hint
from fbmco._utils.types import Memory, Params
from fbmco._utils.urls import is_url, without_password
from fbmco.errors import InvalidValue, StorageError
from fbmco.problem import VALUE, Direction, Goals
from fbmco.space import Candidates, Space
from fbmco.space.sampling import contains
from fbmco.state.attempts import started
from fbmco.state.outcome import Outcome, amended, read_attrs, with_details, with_outcome
from fbmco.state.recording import ParamsLike, find, read_outcome, with_cost
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.trial import Trial


def correct(
    study: Study,
    which: Trial | int,
    result: Any,
    stderr: Any = None,
    params: ParamsLike | None = None,
    note: str | None = None,
    cost: float | None = None,
) -> Trial:
    """Replace a trial's result. The metrics that the new one does not name stay."""

    def edit(transaction: Transaction) -> Trial:
        outcome = read_outcome(study, result, stderr)
        told = {} if outcome is result else study.goals.metrics_in(result)
        trial = find(study, which)
        if kept := {name: old for name, old in trial.metrics.items() if told and name not in told}:
            errors = {name: error for name, error in trial.stderrs.items() if name in kept}
            outcome = Outcome.of(dict.fromkeys(told) | kept | outcome.metrics, errors | outcome.stderrs, study.goals)
        was_stopped = "stopped" in (trial.state, *(earlier.state for earlier in trial.corrections))
        same = [outcome.metrics.get(name) == old for name, old in trial._curve.kept.items() if name in study.goals]
        if was_stopped and outcome.state == "done" and same and all(same):
            outcome = replace(outcome, state="stopped")  # it is no final value
        outcome = with_cost(study, outcome, cost)
        transaction.put(with_outcome(trial, outcome, None if params is None else study.space.clean(params), note))
        return trial

    return study.update(edit)


def annotate(study: Study, which: Trial | int, note: str | None, attrs: Any) -> Trial:
    def edit(transaction: Transaction) -> Trial:
        trial = find(study, which)
        details = Outcome(trial.state, attrs=read_attrs({} if attrs is None else attrs, trial._attrs))
        transaction.put(with_details(amended(trial, None, note), details))
        return trial

    return study.update(edit)


def add_details(study: Study, number: int, outcome: Outcome) -> None:
    """Store what a run has learned of a trial beside its result."""
    study.update(lambda transaction: transaction.put(with_details(study.trials[number], outcome)))


def enqueue(study: Study, params: Params) -> Trial:
    """Queue whole params, which the caller has checked."""
    trial = Trial(0, params, "enqueued", _role="enqueued", _is_queued=True, _is_checked=False)
    return study.trials[study.update(lambda new: new.put(replace(trial, number=len(study.trials)))).number]


def retry(study: Study, which: Sequence[Trial | int]) -> list[Trial]:
    """Queue the params of some trials, and exclude those that had failed."""

    def edit(transaction: Transaction) -> range:
        trials = list({trial.number: trial for trial in (find(study, each) for each in which)}.values())
        for place, trial in enumerate(trials):
            if trial.state == "pending":
                raise InvalidValue(
                    f"Trial {trial.number} has not ended. Wait for it, or `exclude({trial.number})` first."
                )
            if not (trial._has_todays_parameters and contains(study.space, study.space.encode([trial._params]))):
                raise InvalidValue(f"Trial {trial.number} lies outside the present space, so it cannot be run again.")
            if trial.state == "failed":
                transaction.put(with_outcome(trial, Outcome("excluded", reason=f"retried after: {trial.reason}")))
            transaction.put(Trial(len(study.trials) + place, trial._params, "retry", _role="retry", _is_queued=True))
        return range(len(study.trials), len(study.trials) + len(trials))

    return [study.trials[number] for number in study.update(edit)]


def take_queued(study: Study, count: int) -> list[Trial]:
    """Hand out queued trials, each exactly once, to be evaluated by hand."""

    def edit(transaction: Transaction) -> list[int]:
        queued = [trial for trial in study.pending.values() if trial._is_queued]
        return [transaction.put(started(trial, None)).number for trial in queued[:count]]

    study.refresh()
    return [study.trials[number] for number in study.update(edit)] if edit(Transaction()) else []


def update_problem(study: Study, **parts: Any) -> None:
    """Set the steps, the cost, the guesses or the sources. Only a change is written, so that a read-only file opens."""
    if parts:
        study.refresh()
    # By their text, because True equals 1, and choices may be objects that cannot be compared.
    if any(repr(part) != repr(getattr(study.problem, name)) for name, part in parts.items()):
        study.update(lambda transaction: _set_problem(study, transaction, **parts))


def update_direction(study: Study, direction: Direction) -> None:
    study.update(lambda transaction: _set_problem(study, transaction, goals=study.goals.with_direction(direction)))


def update_space(study: Study, space: Space, fill: Mapping[str, Any]) -> None:
    """Replace the space. `fill` gives the values that parameters had in the trials from before they existed."""
    for name in fill.keys() - space.dimensions.keys():
        raise InvalidValue(f'fill names the unknown parameter "{name}". {hint(name, space.names)}')
    space.encode([fill])
    fill = {name: v for name, v in study.space.nesting.constants.items() if name in space.dimensions} | dict(fill)
    constants = space.nesting.constants
    # A trial keeps among its params any constant that it had at another value, and so cannot be the answer.
    earlier = {name: old for name, old in study.space.nesting.constants.items() if name in constants}

    def with_constants(trial: Trial, params: Params) -> Params:
        own = params if trial._is_queued else earlier | params
        return {
            name: value for name, value in own.items() if name not in constants or repr(value) != repr(constants[name])
        }

    def edit(transaction: Transaction) -> None:
        new = space
        if isinstance(new, Candidates):  # what is used up leaves a stock list, but its results stand
            used = {name: [t._params[name] for t in study.trials if name in t._params] for name in new.names}
            new = new.keeping(used, study.space)
        for trial in study.trials:
            known = {name: value for name, value in (dict(fill) | trial._params).items() if name in new.dimensions}
            try:
                active = new.active(new.encode([known]))[0]
            except InvalidValue:  # it has a choice that is gone, so it stays on record but is ignored
                continue
            for name in (name for name, on in zip(new.names, active, strict=True) if on and name not in known):
                how = f'`fill={{"{name}": ...}}`'
                raise InvalidValue(f'Trial {trial.number} has no value for "{name}". Say which it had: {how}.')
            if (params := with_constants(trial, new.clean(known) | trial._params)).keys() != trial._params.keys():
                transaction.put(replace(trial, _params=params))
        _set_problem(study, transaction, space=new)

    study.update(edit)


def update_goals(study: Study, goals: Goals) -> None:
    """Replace the goals. A metric that was never recorded may get one too, unless its name looks misspelt."""

    def edit(transaction: Transaction) -> None:
        if moved := [name for name in study.goals.reordered_in(goals) if name in study.recorded]:
            raise InvalidValue(
                f'The trials hold "{moved[0]}" in the order of the old target\'s labels, and the new target has '
                "another. Put it in the old order, with .reindex_like(old_target)."
            )
        _set_problem(study, transaction, goals=goals)
        names = {study.label if name == VALUE else name for name in study.recorded}
        if list(study.goals) == [VALUE] and VALUE not in goals and study.label in goals:  # called by its label
            transaction.trials = {trial.number: _renamed(trial, study.label) for trial in study.trials}
            transaction.headings = study.headings | {"metric": {study.label: study.headings["metric"][VALUE]}}
        for name in (name for name in goals if name not in study.recorded and name not in names):
            if meant := closest_name(name, names - goals.keys()):
                raise InvalidValue(
                    f'No trial has "{name}". Did you mean "{meant}"? If it is a new metric, first tell it for a trial.'
                )
        for trial in list(transaction.trials.values()) or study.trials:
            if trial.metrics.keys() & goals and (changed := _under_goals(trial, goals)):
                transaction.put(changed)

    study.update(edit)


def restate_goals(study: Study, goals: Goals) -> None:
    """Store goals that equal the study's own, if a match now has other labels, or has gained or lost a scale of 1."""

    def edit(transaction: Transaction) -> None:
        transaction.problem = replace(study.problem, goals=goals)

    if goals.to_plain() != study.goals.to_plain():
        with contextlib.suppress(StorageError):  # a read-only file still opens
            study.update(edit)


def update_settings(study: Study, settings: Memory) -> None:
    """Store these of the loop's settings. Only a change is written, so that a read-only file opens."""
    study.refresh()
    if study.settings | settings != study.settings:
        study.update(lambda transaction: setattr(transaction, "settings", study.settings | settings))


def update_fields(study: Study, **fields: Any) -> None:
    """Set fields of the study, as a transaction names them. Only a change is written."""
    if any(value != getattr(study, name) for name, value in fields.items()):
        study.update(lambda transaction: vars(transaction).update(fields))


def read_folder(folder: object) -> str | None:
    """Check the `trial_directories` of the public API, and make the path absolute."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike) or is_url(folder):
        raise InvalidValue(
            f'trial_directories must be the path of a folder, such as "runs", but is {without_password(folder)!r}.'
        )
    path = os.path.abspath(os.path.expanduser(folder))
    if os.path.isfile(path):
        raise InvalidValue(f"The trials' directories cannot go in {path}, which is a file. Name a folder.")
    return path


def update_label(study: Study, label: str) -> None:
    """Rename the metric "value" for people. Tables with its earlier names can still be imported."""

    def edit(transaction: Transaction) -> None:
        if list(study.goals) != [VALUE] or not (isinstance(label, str) and label.strip()):
            raise InvalidValue("Only a study without goals has one result to name, and the name cannot be blank.")
        metrics = study.headings.get("metric", {})
        entry = metrics.get(VALUE, {})
        entry = entry | {"headings": list(dict.fromkeys([label.strip(), *entry.get("headings", [VALUE])]))}
        transaction.headings = study.headings | {"metric": metrics | {VALUE: entry}}

    study.update(edit)


def _set_problem(study: Study, transaction: Transaction, **parts: Any) -> None:
    old = study.problem
    transaction.problem = new = replace(old, **parts)
    if study.curves:
        old.check_keeps_curves(new)
    if study.curves and new.whole_run > old.whole_run:
        for trial in study.trials:
            if trial.state == "done" and len(trial._curve) in (0, old.whole_run):
                transaction.put(replace(trial, _whole_run=trial._whole_run or old.whole_run))
    if new.space is not old.space:
        transaction.space_since, transaction.memory, transaction.screening = len(study.trials), {}, {}
    if new.goals is not old.goals:
        transaction.goals_since, transaction.memory, transaction.screening = len(study.trials), {}, {}


def _under_goals(trial: Trial, goals: Goals) -> Trial | None:
    """Return a changed copy of the trial, if new goals give its metrics another shape or make it a success."""
    # Such a trial may have been excluded only for a name that the old goals had wrong.
    has_failed = trial._has_failed or trial._fault == "broken objective"
    try:
        outcome = Outcome.of(trial.metrics, trial.stderrs, goals)
    except InvalidValue as error:
        raise InvalidValue(f"These goals do not fit trial {trial.number}: {error}") from None
    metrics = trial.metrics | outcome.metrics  # what these goals cannot use, other goals may
    is_reshaped = any(np.shape(metrics[name]) != np.shape(value) for name, value in trial.metrics.items())
    if trial.state == "excluded" and not has_failed:
        return replace(trial, metrics=metrics) if is_reshaped else None
    if is_reshaped or (has_failed and outcome.state == "done"):
        return with_outcome(trial, replace(outcome, metrics=metrics, stderrs=trial.stderrs))
    return None


def _renamed(trial: Trial, name: str) -> Trial:
    def moved(version: Any) -> Any:
        metrics, stderrs = (
            {name if key == VALUE else key: v for key, v in each.items()} for each in (version.metrics, version.stderrs)
        )
        return replace(version, metrics=metrics, stderrs=stderrs)

    return replace(moved(trial), corrections=tuple(map(moved, trial.corrections)))
