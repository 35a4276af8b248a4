"""Convert an Optuna study to a loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

import fbmco as fb
from fbmco._utils.global_state import warn_at_caller
from fbmco._utils.messages import option
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.optuna.exporting import ORIGIN
from fbmco.optuna.space_inference import infer_space
from fbmco.optuna.translation import Record, curve_of, goals_of, params_to_ours
from fbmco.problem import VALUE, Goals
from fbmco.space.conditions import AnyOf
from fbmco.space.dimensions import identity
from fbmco.storage import Transaction, check_no_study
from fbmco.study import recording
from fbmco.study.outcome import Outcome
from fbmco.trial import TOLD


def from_optuna(study: optuna.Study, *, fill: Mapping[str, Any] | None = None, **options: Any) -> fb.BOLoop:
    """Make a loop with an Optuna study's space, directions, constraints and trials, under the same numbers.

    Pruned trials stay on record as excluded. So do those from before a parameter was added, unless `fill` says
    what it then was. The `options` are those of `BOLoop`, such as `storage`.
    """
    if not isinstance(study, optuna.Study):
        raise InvalidValue(f"from_optuna takes an Optuna study, as from optuna.load_study, but got {study!r}.")
    check_no_study(options.get("storage"))
    theirs = study.get_trials(deepcopy=False)
    space = space_of(theirs)
    space.encode([fill or {}])
    records = [Record.of(trial, {}) for trial in theirs]
    count = len(study.directions)
    names = study.metric_names or ([f"value {n}" for n in range(count)] if count > 1 else [VALUE])
    goals = goals_of(names, study.directions, (f"constraint {n}" for record in records for n in record.constraints))
    pairs = [_trial(*pair, space, goals, fill or {}) for pair in zip(theirs, records, strict=True)]
    direction = goals.direction if len(goals) == 1 else None
    loop = fb.BOLoop(space, goals=goals.as_argument(), direction=direction, **options)

    def add_trials(transaction: Transaction) -> None:
        for (trial, outcome, note), original in zip(pairs, theirs, strict=True):
            added = recording.record(loop._study, transaction, trial, outcome, note=note)
            added.finished_at = original.datetime_complete.timestamp() if original.datetime_complete else None

    loop._study.update(add_trials)
    trials = loop.trials
    if len(goals) == 1 and names != [VALUE]:
        loop.update_settings(label=names[0])
    if lacking := [t for t, record in zip(trials, records, strict=True) if record.complete and t.state == "excluded"]:
        advice = f"Say what it was with {option('fill')}."
        message = f"{len(lacking)} complete trials are excluded, the first as {lacking[0].reason}. {advice}"
        warn_at_caller(message, NoEffectWarning)
    return loop


def space_of(trials: Sequence[FrozenTrial]) -> fb.Space:
    """Infer the space from each parameter's latest range, or all the choices that it has had."""
    latest: dict[str, BaseDistribution] = {}
    for name, distribution in (pair for trial in trials for pair in trial.distributions.items()):
        if isinstance(old := latest.get(name), CategoricalDistribution) and old != distribution:
            choices = {identity(each): each for each in (*old.choices, *getattr(distribution, "choices", ()))}
            distribution = CategoricalDistribution(list(choices.values()))
        latest[name] = distribution
    varying = {name: distribution for name, distribution in latest.items() if not distribution.single()}
    records = [replace(Record.of(trial, varying), params=params_to_ours(trial.params, varying)) for trial in trials]
    by_position = infer_space(varying, records, keeps_all=True)
    if by_position is None:
        raise InvalidValue("The Optuna study has no parameter that varies. Run a trial first.")
    choices_of = {name: d.choices for name, d in varying.items() if isinstance(d, CategoricalDistribution)}
    dimensions = {}
    for name, dimension in by_position.dimensions.items():
        when = {
            parent: AnyOf(choices_of[parent][at] if parent in choices_of else at for at in wanted)
            for parent, wanted in by_position.conditions.wanted[name].items()
        }
        own = fb.Categorical(choices_of[name]) if name in choices_of else dimension
        dimensions[name] = replace(own, when=when or None)
    return fb.Space(dimensions)


def _trial(
    theirs: FrozenTrial, record: Record, space: fb.Space, goals: Goals, fill: Mapping[str, Any]
) -> tuple[fb.Trial, Outcome, str | None]:
    params = {name: value for name, value in (dict(fill) | theirs.params).items() if name in space.dimensions}
    if record.values is not None:
        limits = {f"constraint {name}": value for name, value in record.constraints.items()}
        outcome = Outcome.of(dict(zip(goals.objectives, record.values, strict=True)) | limits, None, goals)
    elif theirs.state == TrialState.PRUNED:
        last = f", with {curve[-1]:g} after {len(curve)} steps" if (curve := curve_of(theirs)) else ""
        outcome = Outcome("excluded", reason=f"Optuna pruned it{last}")
    elif theirs.state == TrialState.FAIL:
        outcome = Outcome("failed", reason="it failed in Optuna")
    else:
        outcome = Outcome("pending")
    try:
        params = space.clean(params)
    except InvalidValue:
        active = zip(space.names, space.active(space.encode([params]))[0], strict=True)
        lacking = next(name for name, is_active in active if is_active and name not in params)
        outcome = replace(outcome, state="excluded", reason=f'it lacks "{lacking}"')
    attributes = "; ".join(f"{key}: {value}" for key, value in theirs.user_attrs.items())
    note = theirs.user_attrs.get("note") if ORIGIN in theirs.user_attrs else attributes or None
    trial = fb.Trial(theirs.number, params, TOLD)
    trial.created_at = theirs.datetime_start.timestamp() if theirs.datetime_start else trial.created_at
    return trial, outcome, note
