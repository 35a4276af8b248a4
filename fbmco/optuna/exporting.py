"""Convert a study to an Optuna study."""

from __future__ import annotations

import math
import re
from datetime import datetime
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

import fbmco as fb
from fbmco._utils.checks import is_number
from fbmco._utils.urls import without_password
from fbmco.errors import InvalidValue
from fbmco.loop.warm_start_inputs import study_of
from fbmco.optuna.ranges import float_distribution
from fbmco.optuna.storages import opened
from fbmco.problem import VALUE, Goals
from fbmco.space.dimensions import identity
from fbmco.state.study import Study
from fbmco.storage.serialization import describe
from fbmco.tables.layout import details_of
from fbmco.tables.metric_columns import as_numbers

_MARK = "copy of the fbmco study"
ORIGIN = "fbmco origin"
_OWN = "fbmco attributes"
_TRIAL_ID = re.compile(r"(?<=^dashboard:)\d+(?=:)")
_STATES = {"pending": TrialState.RUNNING, "done": TrialState.COMPLETE, "stopped": TrialState.PRUNED}


def to_optuna(study: Any, storage: Any = None, name: str | None = None) -> optuna.Study:
    """Copy a study to Optuna, as for its dashboard. Trials keep their numbers.

    Outcome constraints carry over, and metrics and `attrs` become user attributes. What others have added to the copy,
    such as notes in the dashboard, is kept.

    Args:
        study: A `BOLoop`, a `Result`, or the path of a stored study.
        storage: Where the copy goes: a SQLite file, a journal ending in ".log", a URL, or an Optuna storage object. By
            default it is in memory.
        name: The copy's name, by default "fbmco". Another call with the same name brings the copy up to date.

    Returns:
        The Optuna study.

    Raises:
        InvalidValue: If the study has no objective, or `storage` has a study of that name with other trials.
        StorageError: If either storage cannot be used.
    """
    own = study_of(study)
    if not own.goals.objectives:
        raise InvalidValue("An Optuna study needs an objective, and this one has only outcome constraints. Add one.")
    choices = {parameter: _stored_choices(own, parameter) for parameter in own.space.names}
    distributions = {
        parameter: CategoricalDistribution(list(stored.values())) if stored else _range(own, parameter)
        for parameter, stored in choices.items()
    }
    trials = [_frozen_trial(trial, own.goals, distributions, choices) for trial in own.trials]
    name = name or "fbmco"
    with opened(storage, create=True) as target:
        exists = name in optuna.get_all_study_names(target)
        copy = optuna.load_study(study_name=name, storage=target) if exists else None
        if copy and not _is_a_copy(copy, own):
            raise InvalidValue(
                f'{without_password(storage)} has a study "{name}" with other trials. Choose another `name=`.'
            )
        added = None
        if copy and not (_accepts(copy, distributions) and _update_copy(copy, own, trials)):
            # Optuna lets nobody change a finished trial, as a correction would, nor a parameter's choices.
            added = _Additions(copy, trials)
            optuna.delete_study(study_name=name, storage=target)
            copy = None
        if copy is None:
            names, directions = zip(*_objectives(own).items(), strict=True)
            copy = optuna.create_study(storage=target, study_name=name, directions=directions)
            copy.set_user_attr(_MARK, own.name)
            copy.set_metric_names(list(names))
        copy.add_trials(trials[len(copy.get_trials(deepcopy=False)) :])
        if added:
            added.restore(copy)
    return copy


class _Additions:
    """What others have put into a copy. Those on its trials go straight to the `trials` that will replace them."""

    def __init__(self, copy: optuna.Study, trials: list[FrozenTrial]) -> None:
        earlier = copy.get_trials(deepcopy=False)
        self._numbers = {str(trial._trial_id): trial.number for trial in earlier}
        self._user, self._system = copy.user_attrs, copy._storage.get_study_system_attrs(copy._study_id)
        for old, new in zip(earlier, trials, strict=False):
            new.user_attrs |= {key: value for key, value in old.user_attrs.items() if key not in _own_attributes(old)}
            new.system_attrs |= {key: v for key, v in old.system_attrs.items() if key not in (_OWN, "constraints")}

    def restore(self, copy: optuna.Study) -> None:
        """The dashboard keeps a trial's note in the study, under the trial's id in the storage."""
        ids = {trial.number: trial._trial_id for trial in copy.get_trials(deepcopy=False)}
        for key, value in self._user.items():
            copy.set_user_attr(key, value)
        for key in self._system.keys() - copy._storage.get_study_system_attrs(copy._study_id).keys():
            moved = re.sub(
                r"(?<=^dashboard:)\d+(?=:)", lambda old: str(ids.get(self._numbers.get(old[0], -1), "")), key
            )
            copy._storage.set_study_system_attr(copy._study_id, moved, self._system[key])


def _own_attributes(trial: FrozenTrial) -> dict[str, Any]:
    keys = trial.system_attrs.get(_OWN, trial.user_attrs)
    return {key: value for key, value in trial.user_attrs.items() if key in keys}


def _is_a_copy(copy: optuna.Study, study: Study) -> bool:
    trials = copy.get_trials(deepcopy=False)
    return copy.user_attrs.get(_MARK) == study.name and all(ORIGIN in trial.user_attrs for trial in trials)


def _accepts(copy: optuna.Study, distributions: dict[str, BaseDistribution]) -> bool:
    """Return whether the copy's parameters have these kinds, scales and choices. Only their ranges may change."""
    try:
        for trial in copy.get_trials(deepcopy=False):
            for name in trial.distributions.keys() & distributions:
                optuna.distributions.check_distribution_compatibility(trial.distributions[name], distributions[name])
    except ValueError:
        return False
    return True


def _objectives(study: Study) -> dict[str, Any]:
    signs = zip(study.goals.objectives, study.goals.signs, strict=False)
    return {study.label if name == VALUE else name: "minimize" if sign > 0 else "maximize" for name, sign in signs}


def _update_copy(copy: optuna.Study, study: Study, trials: list[FrozenTrial]) -> bool:
    """End the copy's running trials, and return whether its trials now equal the first of these."""
    directions = dict(zip(copy.metric_names or (), (each.name.lower() for each in copy.directions), strict=False))
    earlier = copy.get_trials(deepcopy=False)
    changed = [(old, new) for old, new in zip(earlier, trials, strict=False) if _content(old) != _content(new)]
    if list(directions.items()) != list(_objectives(study).items()) or len(earlier) > len(trials):
        return False
    if any(old.state != TrialState.RUNNING or old.params != new.params for old, new in changed):
        return False
    storage = copy._storage
    for old, new in changed:
        for step, value in new.intermediate_values.items() - old.intermediate_values.items():
            storage.set_trial_intermediate_value(old._trial_id, step, value)
        for key, value in new.user_attrs.items():
            storage.set_trial_user_attr(old._trial_id, key, value)
        for key, value in new.system_attrs.items():
            storage.set_trial_system_attr(old._trial_id, key, value)
        if new.state != TrialState.RUNNING:
            storage.set_trial_state_values(old._trial_id, new.state, new.values)
    return True


def _content(trial: FrozenTrial) -> tuple[Any, ...]:
    constraints = trial.system_attrs.get("constraints")
    return trial.state, trial.values, trial.params, trial.intermediate_values, _own_attributes(trial), constraints


def _used(study: Study, name: str) -> list[Any]:
    return [trial._params[name] for trial in study.trials if name in trial._params]


def _stored_choices(study: Study, name: str) -> dict[object, Any]:
    """Give each choice and told value, by its identity, a form that Optuna can store and tell from the others."""
    dimension, used = study.space.dimensions[name], _used(study, name)
    if not isinstance(dimension, fb.Categorical) and all(map(is_number, used)):
        return {}
    stored: dict[object, Any] = {}
    taken = set()
    for key, choice in {identity(each): each for each in (*getattr(dimension, "choices", ()), *used)}.items():
        plain = _plain(choice)
        while plain in taken:  # to Optuna, 1.0 and True are 1
            plain = f"{plain} ({type(choice).__name__})"
        stored[key] = plain
        taken.add(plain)
    return stored


def _range(study: Study, name: str) -> BaseDistribution:
    """Make a range that covers every told value, as Optuna refuses any other."""
    dimension, used = study.space.dimensions[name], _used(study, name)
    assert not isinstance(dimension, fb.Categorical)
    step = dimension.step
    top = dimension.value(dimension.scale().high) if step else dimension.high  # the last step may fall short
    low, high = min(map(_plain, [dimension.low, *used])), max(map(_plain, [top, *used]))
    log = dimension.log and low > 0
    on_grid = step and not log and all(abs(math.remainder(v - low, step)) < 1e-9 * step for v in (top, *used))
    if isinstance(dimension, fb.Integer) and all(value == int(value) for value in used):
        return IntDistribution(int(low), int(high), log=log, step=int(step or 1) if on_grid else 1)
    return float_distribution(low, high, log, step if on_grid else None)


def _frozen_trial(
    trial: fb.Trial, goals: Goals, distributions: dict[str, BaseDistribution], choices: dict[str, dict[object, Any]]
) -> FrozenTrial:
    numbers = as_numbers(trial.metrics, goals)
    values = [numbers.get(name) for name in goals.objectives]
    state = _STATES.get(trial.state, TrialState.FAIL)
    if state == TrialState.COMPLETE and None in values:  # a metric is still to be measured
        state = TrialState.RUNNING
    is_complete = state == TrialState.COMPLETE
    has_values = state in (TrialState.COMPLETE, TrialState.PRUNED) and None not in values
    remarks = {ORIGIN: trial.origin, "note": trial.note, "reason": trial.reason}
    remarks |= {"excluded": "yes"} if trial.state == "excluded" else {}
    attributes = (numbers if list(numbers) != [VALUE] or trial.state == "excluded" else {}) | remarks
    details = {name: cell for name, cell in details_of(trial).items() if not name.startswith("attrs.")}
    attributes = details | trial.attrs | {key: value for key, value in attributes.items() if value is not None}
    params = {
        name: choices[name][identity(value)] if choices[name] else _plain(value)
        for name, value in trial._params.items()
        if name in distributions
    }
    frozen = optuna.create_trial(
        state=state,
        values=values if has_values else None,  # type: ignore[arg-type]
        params=params,
        distributions={name: distributions[name] for name in params},
        user_attrs=attributes,
        intermediate_values=dict(enumerate(trial.curve, 1)),
        system_attrs={_OWN: list(attributes)}
        | ({"constraints": _violations(goals, numbers)} if goals.limited and is_complete else {}),
    )
    frozen.datetime_start = datetime.fromtimestamp(trial.created_at)
    if state.is_finished():
        frozen.datetime_complete = datetime.fromtimestamp(trial.finished_at or trial.created_at)
    return frozen


def _violations(goals: Goals, numbers: dict[str, float]) -> list[float]:
    """List the constraint violations. Optuna 5 has named constraints too, but the dashboard reads only this."""
    bounds = {name: goals.by_column[name].bounds for name in goals.limited}
    return [max(low - numbers[n], numbers[n] - high) if n in numbers else 1.0 for n, (low, high) in bounds.items()]


def _plain(choice: Any) -> Any:
    """Replace a choice that Optuna cannot store with its description."""
    choice = choice.item() if isinstance(choice, np.generic) else choice
    return choice if choice is None or isinstance(choice, bool | int | float | str) else describe(choice)
