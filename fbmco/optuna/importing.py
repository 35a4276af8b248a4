"""Convert an Optuna study to a loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

import fbmco as fb
from fbmco._utils.global_state import warn_at_caller
from fbmco.errors import InfeasibleSpace, InvalidValue, NoEffectWarning
from fbmco.optuna.exporting import ORIGIN
from fbmco.optuna.ranges import Ranges
from fbmco.optuna.space_inference import infer_space
from fbmco.optuna.translation import Record, constraint_values, curve_of, goals_of, params_to_ours
from fbmco.problem import VALUE, Goals
from fbmco.space.conditions import AnyOf
from fbmco.space.space import SpaceLike, as_space
from fbmco.state import recording
from fbmco.state.outcome import Outcome, read_attrs
from fbmco.storage import Transaction, check_no_study
from fbmco.trial import told_trial
from fbmco.warm_start.user_priors import complete_guess


def from_optuna(
    study: optuna.Study, *, fill: Mapping[str, Any] | None = None, space: SpaceLike | None = None, **options: Any
) -> fb.BOLoop:
    """Make a loop from an Optuna study's space, directions, constraints and trials. Trials keep their numbers.

    Pruned trials stay on record as excluded, enqueued ones stay enqueued, and user attributes become `attrs`.

    Args:
        study: The Optuna study.
        fill: The value that a parameter had before it was added, by name. Trials that lack one are otherwise excluded.
        space: The search space, in place of the one that the trials imply.
        **options: The keyword arguments of `BOLoop`, such as `storage`, except `direction` and `goals`.

    Returns:
        A loop with those trials.

    Raises:
        InvalidValue: If `study` is not an Optuna study or has no parameter that varies, a range follows another
            parameter in a way that no linear constraint describes, or `storage` exists already.
    """
    if not isinstance(study, optuna.Study):
        raise InvalidValue(f"from_optuna takes an Optuna study, as from optuna.load_study, but got {study!r}.")
    for name in options.keys() & {"direction", "goals"}:
        raise InvalidValue(f"The directions come from the Optuna study. Drop {name}=, and use update_goals afterwards.")
    if space is None:
        theirs = study.get_trials(deepcopy=False)
        space, ranges = space_of(theirs), Ranges(theirs)
        dropped = [next(iter(each.weights)) for each in ranges.constraints if each not in space.constraints]
        for name in ranges.unexplained + dropped:
            raise InvalidValue(
                f'The range of "{name}" varies between trials by a rule that only the objective knows. In Python, give '
                "from_optuna a space= with that rule as a constraint."
            )
    return loop_of(study, fill or {}, as_space(space), **options)


def loop_of(study: optuna.Study, fill: Mapping[str, Any], space: fb.Space | None = None, **options: Any) -> fb.BOLoop:
    check_no_study(options.get("storage"))
    theirs = study.get_trials(deepcopy=False)
    space = space or space_of(theirs)
    space.encode([fill])
    # No trial is excluded for lack of a parameter that has only ever had one value.
    constants = {n: d.value(d.scale().low) for n, d in space.dimensions.items() if d.scale().size == 1}
    records = [Record.of(trial, {}) for trial in theirs]
    count = len(study.directions)
    names = study.metric_names or ([f"value {n}" for n in range(count)] if count > 1 else [VALUE])
    limits = constraint_values(records)
    goals = goals_of(names, study.directions, (name for each in limits for name in each))
    pairs = [_trial(*each, space, goals, constants | dict(fill)) for each in zip(theirs, limits, strict=True)]
    direction = goals.direction if len(goals) == 1 else None
    loop = fb.BOLoop(space, goals=goals.as_argument(), direction=direction, **options)

    def add_trials(transaction: Transaction) -> None:
        for (trial, outcome, note), original in zip(pairs, theirs, strict=True):
            added = recording.record(loop._study, transaction, trial, outcome, note=note)
            if original.state == TrialState.WAITING and outcome.state == "pending":
                added.origin, added._role, added._is_queued = "enqueued", "enqueued", True
            added.finished_at = original.datetime_complete.timestamp() if original.datetime_complete else None

    loop._study.update(add_trials)
    trials = loop.trials
    if len(goals) == 1 and names != [VALUE]:
        loop.update_settings(label=names[0])
    if lacking := [t for t, record in zip(trials, records, strict=True) if record.complete and t.state == "excluded"]:
        advice = "Say what it was with `fill=`."
        message = f"{len(lacking)} complete trials are excluded, the first as {lacking[0].reason}. {advice}"
        warn_at_caller(message, NoEffectWarning)
    return loop


def space_of(trials: Sequence[FrozenTrial]) -> fb.Space:
    """Infer the space: each parameter's range or choices, and the conditions and constraints between them."""
    ranges = Ranges(trials)
    found = ranges.distributions
    records = [replace(Record.of(trial, found), params=params_to_ours(trial.params, found)) for trial in trials]
    by_position = infer_space(found, records, keeps_all=True)
    if by_position is None or all(distribution.single() for distribution in found.values()):
        raise InvalidValue("The Optuna study has no parameter that varies. Run a trial first.")
    choices_of = {name: d.choices for name, d in found.items() if isinstance(d, CategoricalDistribution)}
    dimensions = {}
    for name, dimension in by_position.dimensions.items():
        when = {
            parent: AnyOf(choices_of[parent][at] if parent in choices_of else at for at in wanted)
            for parent, wanted in by_position.conditions.wanted[name].items()
        }
        own = fb.Categorical(choices_of[name]) if name in choices_of else dimension
        dimensions[name] = replace(own, when=when or None)
    # A constraint counts an absent parameter as 0, which would restrict the others for no reason.
    return fb.Space(
        dimensions, [each for each in ranges.constraints if not any(dimensions[n].when for n in each.weights)]
    )


def _trial(
    theirs: FrozenTrial, limits: Mapping[str, float], space: fb.Space, goals: Goals, fill: Mapping[str, Any]
) -> tuple[fb.Trial, Outcome, str | None]:
    params = {name: value for name, value in (dict(fill) | theirs.params).items() if name in space.dimensions}
    if theirs.state == TrialState.COMPLETE:
        outcome = Outcome.of(dict(zip(goals.objectives, theirs.values, strict=True)) | dict(limits), None, goals)
    elif theirs.state == TrialState.PRUNED:
        last = f", with {curve[-1]:g} after {len(curve)} steps" if (curve := curve_of(theirs)) else ""
        outcome = Outcome("excluded", reason=f"Optuna pruned it{last}")
    elif theirs.state == TrialState.FAIL:
        outcome = Outcome("failed", reason="it failed in Optuna")
    else:
        outcome = Outcome("pending")
    if theirs.state == TrialState.WAITING:
        given = {n: v for n, v in theirs.system_attrs.get("fixed_params", {}).items() if n in space.dimensions}
        around = np.random.default_rng(theirs.number).random((1, len(space)))
        try:
            params = space.decode(complete_guess(space, given, around))[0] | given
        except (InvalidValue, InfeasibleSpace) as error:
            raise InvalidValue(f"Trial {theirs.number} is enqueued outside the space: {error} Give a space=.") from None
    try:
        params = space.clean(params)
    except InvalidValue:
        active = zip(space.names, space.active(space.encode([params]))[0], strict=True)
        lacking = next(name for name, is_active in active if is_active and name not in params)
        outcome = replace(outcome, state="excluded", reason=f'it lacks "{lacking}"')
    is_ours = ORIGIN in theirs.user_attrs
    note, trial = theirs.user_attrs.get("note") if is_ours else None, told_trial(theirs.number, params)
    for name, value in theirs.user_attrs.items():
        if not (
            is_ours and name in (ORIGIN, "note", "reason", "excluded", "log", "seconds", "traceback", *goals.columns)
        ):
            try:
                trial._attrs = {**(trial._attrs or {}), **read_attrs({name: value}, trial._attrs)}
            except InvalidValue:  # an in-memory study can hold any object
                trial._attrs = {**(trial._attrs or {}), name: repr(value)[:200]}
    trial.created_at = theirs.datetime_start.timestamp() if theirs.datetime_start else trial.created_at
    return trial, outcome, note
