"""Changes to a study's record: telling, correcting, and updating the space or the goals."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fbmco._utils.checks import closest_name, hint
from fbmco._utils.messages import by_interface
from fbmco.errors import InvalidValue
from fbmco.problem import Goals
from fbmco.space import Candidates, Space
from fbmco.study.outcome import VALUE, Outcome, named
from fbmco.study.study import Study, steps_with_goals
from fbmco.trial import TOLD, Trial, ended

ParamsLike = Mapping[str, Any] | Sequence[Any]


def _outcome_of(study: Study, told: Any, stderr: Any) -> Outcome:
    """What a user tells. A goal's name that has never come is refused where it looks like a slip."""
    if isinstance(told, Outcome):
        return told
    if goals := study.goals:
        given = named(told, list(goals))
        strangers = [name for name in given if name not in goals and name not in study.recorded]
        for name in (name for name in goals if name not in given):
            meant = name not in study.recorded and closest_name(name, strangers)
            if meant or not given.keys() & (goals.keys() | study.recorded.keys()):
                advice = f'Is "{meant}" meant for it?' if meant else f"It has {list(given)}."
                none = by_interface("None", f"{name}=none")
                raise InvalidValue(f'The result lacks "{name}". {advice} If it was not measured, give it as {none}.')
    return Outcome.of(told, stderr, goals)


def tell(
    study: Study,
    which: Trial | int | ParamsLike,
    value: Any,
    stderr: Any = None,
    params: ParamsLike | None = None,
    note: str | None = None,
) -> Trial:
    """`value` is what the user gave, or an `Outcome`. It is read under the lock, where the goals are up to date."""
    with study.watching_for_no_effect(), study.locked():
        outcome = _outcome_of(study, value, stderr)
        used = None if params is None else study.space.clean(params)
        changes = []
        if isinstance(which, Trial | numbers.Integral | int):
            trial = find(study, which)
            if not accepts(trial, outcome):
                if not trial._reruns:
                    how = by_interface("correct it; for a replicate, tell its params", "use fbmco correct")
                    name = by_interface(str(trial), f"Trial {trial.number}")
                    raise InvalidValue(f"{name} was already told. To change its value, {how}.")
                # The evaluation that was given up has finished after all, and makes a replicate.
                changes.append(replace(trial, _reruns=trial._reruns - 1))
                trial = Trial(len(study.trials), trial.params, TOLD)
        else:
            # Params of a pending trial tell that trial, which would otherwise wait for ever.
            told = study.space.clean(which)
            waiting = (trial for trial in study.trials_at(told) if trial.state == "pending" or _lacks(trial, outcome))
            trial = next(waiting, Trial(len(study.trials), told, TOLD))
        study.commit([*changes, ended(trial, joined(study, trial, outcome), used, note)])
    return study.trials[trial.number]


def accepts(trial: Trial, outcome: Outcome) -> bool:
    """A trial is told once. But a value is welcome after a failure, and so are metrics that were measured later."""
    if trial.state != "done":
        return trial.state == "pending" or (trial.state, outcome.state) == ("failed", "done")
    shared = {name: value for name, value in outcome.metrics.items() if name in trial.metrics}
    return len(shared) < len(outcome.metrics) and repeats(trial, replace(outcome, metrics=shared))


def _lacks(trial: Trial, outcome: Outcome) -> bool:
    """Whether an outcome has only metrics that were not yet measured for a trial that is done."""
    return trial.state == "done" and bool(outcome.metrics) and not outcome.metrics.keys() & trial.metrics


def repeats(trial: Trial, outcome: Outcome) -> bool:
    """Whether the trial has every one of these metrics already."""
    return all(
        name in trial.metrics and np.array_equal(v, trial.metrics[name], equal_nan=True)
        for name, v in outcome.metrics.items()
    )


def joined(study: Study, trial: Trial, outcome: Outcome) -> Outcome:
    """An outcome that the trial accepts, with the metrics that it has already."""
    if not (study.goals and trial.metrics):
        return outcome
    return Outcome.of(trial.metrics | outcome.metrics, trial.stderrs | outcome.stderrs, study.goals)


def correct(
    study: Study,
    which: Trial | int,
    value: Any,
    stderr: Any = None,
    params: ParamsLike | None = None,
    note: str | None = None,
) -> Trial:
    """As `tell`. With goals, the metrics that `value` does not name stay."""
    with study.locked():
        outcome = _outcome_of(study, value, stderr)
        told = named(value, list(study.goals)) if study.goals and outcome is not value else {}
        trial = find(study, which)
        was_stopped = "stopped" in (trial.state, *(earlier.state for earlier in trial.corrections))
        if (
            was_stopped
            and trial._curve
            and study.curves
            and outcome.metrics == {VALUE: study.curves.best(trial.number)}
        ):
            outcome = replace(outcome, state="stopped")  # it is no final value
        if kept := {name: old for name, old in trial.metrics.items() if told and name not in told}:
            errors = {name: error for name, error in trial.stderrs.items() if name in kept}
            outcome = Outcome.of(dict.fromkeys(told) | kept | outcome.metrics, errors | outcome.stderrs, study.goals)
        study.commit([ended(trial, outcome, None if params is None else study.space.clean(params), note)])
    return trial


def update_space(study: Study, space: Space, fill: Mapping[str, Any]) -> None:
    """`fill` gives the values that parameters had in the trials from before they existed."""
    for name in fill.keys() - space.dimensions.keys():
        raise InvalidValue(f'fill names the unknown parameter "{name}". {hint(name, space.names)}')
    space.encode([fill])
    with study.locked():
        if isinstance(space, Candidates):  # what is used up leaves a stock list, but its results stand
            space = space.keeping(
                {n: [t._params[n] for t in study.trials if n in t._params] for n in space.names}, study.space
            )
        changes = []
        for trial in study.trials:
            known = {name: value for name, value in (dict(fill) | trial.params).items() if name in space.dimensions}
            try:
                active = space.active(space.encode([known]))[0]
            except InvalidValue:  # it has a choice that is gone, so it stays on record but is ignored
                continue
            for name in (name for name, on in zip(space.names, active, strict=True) if on and name not in known):
                how = by_interface(f'fill={{"{name}": ...}}', f'--fill "{name}=..."')
                raise InvalidValue(f'Trial {trial.number} has no value for "{name}". Say which it had: {how}.')
            if (params := space.clean(known) | trial.params).keys() != trial.params.keys():
                changes.append(replace(trial, _params=params))
        study.commit(changes, memory={}, judge=replace(study.judge, space=space))


def update_goals(study: Study, goals: Goals) -> None:
    """A metric that was never recorded may get a goal too, unless its name looks like a slip."""
    with study.locked():
        if study.curves:
            raise steps_with_goals()
        # The one result of a study without goals may be called by its label.
        heir = study.label if not study.goals and VALUE not in goals and study.label in goals else None
        for name in (name for name in goals if name not in study.recorded and name != heir):
            if meant := closest_name(
                name, {study.label if each == VALUE else each for each in study.recorded} - goals.keys()
            ):
                raise InvalidValue(
                    f'No trial has "{name}". Did you mean "{meant}"? If it is a new metric, first tell it for a trial.'
                )
        changes = {trial.number: _renamed(trial, heir) for trial in study.trials} if heir else {}
        for trial in list(changes.values()) or study.trials:
            if trial.state == "excluded" and trial.metrics.keys() & goals:  # for a name that the goals had wrong
                trial = replace(trial, state="failed")
            if not trial.metrics.keys() & goals:
                continue
            try:
                outcome = Outcome.of(trial.metrics, trial.stderrs, goals)
            except InvalidValue as error:
                raise InvalidValue(f"These goals do not fit trial {trial.number}: {error}") from None
            # What these goals cannot use, other goals may.
            metrics = trial.metrics | outcome.metrics
            is_reshaped = any(np.shape(metrics[name]) != np.shape(value) for name, value in trial.metrics.items())
            if is_reshaped or (trial.state, outcome.state) == ("failed", "done"):
                changes[trial.number] = ended(trial, replace(outcome, metrics=metrics, stderrs=trial.stderrs))
        headings = study.headings | {"metric": {heir: study.headings["metric"][VALUE]}} if heir else None
        study.commit(list(changes.values()), memory={}, judge=replace(study.judge, goals=goals), headings=headings)


def _renamed(trial: Trial, name: str) -> Trial:
    """With another name for the metric "value"."""

    def moved(version: Any) -> Any:
        metrics, stderrs = (
            {name if key == VALUE else key: v for key, v in each.items()} for each in (version.metrics, version.stderrs)
        )
        return replace(version, metrics=metrics, stderrs=stderrs)

    return replace(moved(trial), corrections=tuple(map(moved, trial.corrections)))


def find(study: Study, which: Any) -> Trial:
    number = which.number if isinstance(which, Trial) else which
    if not (isinstance(number, numbers.Integral) and 0 <= int(number) < len(study.trials)):
        raise InvalidValue(f"There is no trial {number!r}: this study has {len(study.trials)}, numbered from 0.")
    trial = study.trials[int(number)]
    if isinstance(which, Trial) and which.created_at != trial.created_at and which.params != trial.params:
        raise InvalidValue(f"{which} belongs to another study. Tell its params instead.")
    return trial
