"""An fbmco study that is rebuilt from Optuna's trials for each proposal, so that the two cannot drift apart."""

from __future__ import annotations

import bisect
import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from optuna.study import StudyDirection
from optuna.trial import TrialState

import fbmco as fb
from fbmco._utils.types import Array, Memory, Params
from fbmco.errors import InvalidValue
from fbmco.loop.asking import Asker
from fbmco.loop.budget import Budget
from fbmco.loop.holding import Held
from fbmco.loop.settings import Settings
from fbmco.optuna.report_direction import report_sign
from fbmco.optuna.translation import Record, constraint_values, goals_of
from fbmco.problem import VALUE, Goals, Steps
from fbmco.provenance import Role
from fbmco.state import recording
from fbmco.state.outcome import Outcome
from fbmco.state.study import Study
from fbmco.storage import Transaction
from fbmco.trial import WITH_RESULT
from fbmco.warm_start.warm_start import WarmStart

_FIRST_FEW = 5
_LATEST = 8
_MIN_CORRELATION = 0.5


@dataclass(frozen=True)
class Plan:
    """The proposal for a trial. It has no params if the model proposed none."""

    params: Params = field(default_factory=dict)
    role: Role | None = "told"
    may_repeat: bool = False
    hints: Params = field(default_factory=dict)  # for parameters that the model does not know yet, in Optuna's terms


class Mirror:
    """The rebuilt study. `plans` are the sampler's for earlier trials, by number; `number` is the new trial's."""

    def __init__(
        self,
        warm_start: WarmStart,
        directions: Sequence[StudyDirection],
        records: Sequence[Record],
        plans: Mapping[int, Plan],
        number: int,
    ) -> None:
        goals = _goals(directions, records)
        curves = _curves(records, goals)
        steps = max(map(len, curves.values()), default=None)
        problem = replace(warm_start.problem, goals=goals, steps=Steps(steps, keep="best") if steps else None)
        space = problem.space
        self._warm_start = warm_start
        self._study = study = Study.create(problem)
        middle = {
            name: dimension.value(float(scale.from_unit(np.array(0.5))))
            for (name, dimension), scale in zip(space.dimensions.items(), space.scales, strict=True)
        }
        trials, outcomes = [], []
        for row, (theirs, metrics) in enumerate(zip(records, _metrics(records, goals), strict=True)):
            plan = plans.get(theirs.number, Plan())
            role = plan.role
            if role in ("design", "told"):
                # Each earlier trial takes a place in the design, so that processes with one seed get different ones.
                role = "design" if theirs.number < number else "told"
            # A parameter that the trial never asked for had no effect, so any value can stand in.
            params = middle | plan.params | theirs.params
            trials.append(fb.Trial(row, {name: params[name] for name in middle}, "Optuna", _role=role))
            if not (theirs.params or plan.params):
                outcomes.append(Outcome("excluded"))
            elif theirs.state == TrialState.RUNNING:
                outcomes.append(Outcome("pending"))
            elif theirs.state == TrialState.PRUNED and row in curves:
                outcomes.append(Outcome("stopped", {VALUE: goals.sign * min(goals.sign * curves[row])}))
            else:
                outcomes.append(Outcome("done" if metrics else "failed", metrics))
        _exclude_false_replicates(space, trials, outcomes, records)

        def fill(transaction: Transaction) -> None:
            for trial, outcome in zip(trials, outcomes, strict=True):
                for step, value in enumerate(curves.get(trial.number, np.empty(0)).tolist(), 1):
                    recording.record(study, transaction, trial, Outcome("done", {VALUE: value}), step=step)
                recording.record(study, transaction, trial, outcome)

        study.update(fill)
        active = space.active(study.arrays["x"])
        self.cut_short = {
            record.number
            for record, row in zip(records, active, strict=True)
            if record.state in (TrialState.FAIL, TrialState.RUNNING)
            and any(on and name not in record.params for name, on in zip(space.names, row, strict=True))
        }

    def propose(self, settings: Settings, fixed: Params, memory: Memory) -> tuple[Plan, Memory]:
        study = self._study
        study.memory = memory
        # Optuna's users expect a finite space to be used up before any point comes again.
        asker = Asker(study, settings, self._warm_start, checks=not study.space.finite)
        # Optuna allows fixed values that are out of range or contradict a condition. We then plan without them.
        for held in [{name: value for name, value in fixed.items() if name in study.space.dimensions}, {}]:
            with contextlib.suppress(InvalidValue, fb.SpaceExhausted):
                (trial,) = asker.ask(1, lambda: Budget(study, None), Held(held))
                repeats = len(study.trials_at(trial.params)) > 1  # which is proposed only to measure noise
                return Plan(trial.params, trial._role, repeats), study.memory
        return Plan(), memory


def _goals(directions: Sequence[StudyDirection], records: Sequence[Record]) -> Goals:
    names = [f"objective {place}" if place else VALUE for place in range(len(directions))]
    complete = [record for record in records if record.complete]
    constraints = sorted({name for record in complete for name in record.constraints})
    kept = [name for name in constraints if not _is_retired([record.constraints.get(name) for record in complete])]
    return goals_of(names, directions, (f"constraint {name}" for name in kept))


def _is_retired(values: Sequence[float | None]) -> bool:
    """Detect a constraint that was taken out of the objective: trials set it, met or not, and then all stopped.

    One that is set only when it is broken, or only in a branch, still holds however long it goes unset.
    """
    rows = [row for row, value in enumerate(values) if value is not None]
    was_always_set = len(rows) == rows[-1] + 1 - rows[0] and any(v is not None and v <= 0 for v in values)
    return was_always_set and rows[-1] < len(values) - _LATEST


def _curves(records: Sequence[Record], goals: Goals) -> dict[int, Array]:
    """Rescale the intermediate values to the final ones, by row, if they can predict a pruned trial's value.

    They may be of another metric, such as an accuracy where the value is a loss. The complete trials show how the
    two relate, or that they do not.
    """
    if not (goals.is_one_value and any(record.state == TrialState.PRUNED and record.curve for record in records)):
        return {}
    sign = report_sign(records, goals.sign) or goals.sign
    relation = sign * goals.sign  # -1 for a score beside a loss
    pairs = [(sign * min(sign * np.array(r.curve)), r.values[0]) for r in records if r.curve and r.values]
    bests, values = np.reshape([pair for pair in pairs if math.isfinite(pair[1])], (-1, 2)).T
    if not (len(bests) > 1 and np.ptp(bests) > 0 and np.ptp(values) > 0):
        return {}
    # Squares of the values themselves could overflow.
    shares = [(each - each.min()) / np.ptp(each) for each in (bests, values)]
    if relation * np.corrcoef(*shares)[0, 1] < _MIN_CORRELATION:
        return {}
    slope = relation * np.ptp(values) / np.ptp(bests)
    return {
        row: np.median(values) + slope * (np.array(record.curve) - np.median(bests))
        for row, record in enumerate(records)
        if record.curve and record.state in (TrialState.COMPLETE, TrialState.PRUNED)
    }


def _metrics(records: Sequence[Record], goals: Goals) -> list[dict[str, float]]:
    columns = [_values(records, place, goals[name].sign) for place, name in enumerate(goals.objectives)]
    found = []
    for limits, values in zip(constraint_values(records), zip(*columns, strict=True), strict=True):
        metrics = dict(zip(goals.objectives, values, strict=True)) | limits
        is_finite = None not in values and all(value < math.inf for value in limits.values())
        found.append({name: value for name, value in metrics.items() if math.isfinite(value)} if is_finite else {})
    return found


def _values(records: Sequence[Record], place: int, sign: float) -> list[float | None]:
    """List each trial's value in one objective, or None if it counts as failed.

    A pruned trial without a usable learning curve is imputed the upper quartile
    of the values before it, or of the first few. Later ones would pull that toward the best. Until values differ
    none of them is poor, and it counts as failed.
    """
    finite = [r.values[place] if r.values and math.isfinite(r.values[place]) else None for r in records]
    losses = [sign * value for value in finite if value is not None]
    known = sorted(losses[:_FIRST_FEW])
    passed = 0
    values: list[float | None] = []
    for record, value in zip(records, finite, strict=True):
        if value is not None:
            passed += 1
            if passed > len(known):
                bisect.insort(known, sign * value)
        elif record.state == TrialState.PRUNED and known and known[0] < known[-1]:
            value = sign * known[3 * len(known) // 4]
        values.append(value)
    return values


def _exclude_false_replicates(
    space: fb.Space, trials: list[fb.Trial], outcomes: list[Outcome], records: Sequence[Record]
) -> None:
    """Exclude trials that differ only in a dropped parameter or in being pruned, which would look like noise."""
    latest: dict[tuple[Any, ...], Record] = {}
    for trial, record in zip(reversed(trials), reversed(records), strict=True):
        if outcomes[trial.number].state in WITH_RESULT:
            params = trial.params
            replicate = latest.setdefault(tuple(params[name] for name in space.names), record)
            if replicate is not record and not (
                replicate.params == record.params and replicate.complete and record.complete
            ):
                outcomes[trial.number] = replace(outcomes[trial.number], state="excluded")
