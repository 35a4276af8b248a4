"""A study of ours, made anew from Optuna's trials for each proposal, so that the two cannot drift apart."""

from __future__ import annotations

import bisect
import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from optuna.study import StudyDirection
from optuna.trial import TrialState

import fbmco as fb
from fbmco._types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.goals import Goal, Goals
from fbmco.loop.asking import Asker
from fbmco.loop.settings import Settings
from fbmco.optuna.records import Record
from fbmco.strategies.core.design import DESIGN
from fbmco.study.study import Study
from fbmco.study.trial import TOLD

_FIRST_FEW = 5
_LATEST = 8


@dataclass(frozen=True)
class Plan:
    """What we mean a trial to be. It has no params where the model had nothing to offer."""

    params: Params = field(default_factory=dict)
    origin: str = TOLD
    may_repeat: bool = False


class Mirror:
    """`plans` are this sampler's own for earlier trials, by their numbers, and `number` is the new trial's."""

    def __init__(
        self,
        space: fb.Space,
        directions: Sequence[StudyDirection],
        records: Sequence[Record],
        plans: Mapping[int, Plan],
        number: int,
    ) -> None:
        goals = _goals(directions, records)
        self._study = Study(space, goals.direction, goals)
        middle = {
            name: dimension.value(float(scale.from_unit(np.array(0.5))))
            for (name, dimension), scale in zip(space.dimensions.items(), space.scales, strict=True)
        }
        trials = []
        for row, (record, metrics) in enumerate(zip(records, _metrics(records, goals), strict=True)):
            plan = plans.get(record.number, Plan())
            origin = plan.origin
            if origin in (DESIGN, TOLD):
                # Each earlier trial takes a place in the design, so that processes with one seed get different ones.
                origin = DESIGN if record.number < number else TOLD
            # A parameter that the trial never asked for had no effect, so any value can stand in.
            trial = fb.Trial(row, middle | plan.params | record.params, origin, "failed")
            if not (record.params or plan.params):
                trial.state = "excluded"
            elif record.state == TrialState.RUNNING:
                trial.state = "pending"
            elif metrics:
                trial.state = "done"
                trial.metrics = metrics
            trials.append(trial)
        _exclude_false_twins(space, trials, records)
        self._study.commit(trials)
        active = space.active(self._study.history().x)
        self.cut_short = {
            record.number
            for record, row in zip(records, active, strict=True)
            if record.state in (TrialState.FAIL, TrialState.RUNNING)
            and any(on and name not in record.params for name, on in zip(space.names, row, strict=True))
        }

    def propose(self, settings: Settings, fixed: Params, memory: Memory) -> tuple[Plan, Memory]:
        study = self._study
        study.memory = memory
        # Optuna allows fixed values that are out of range or contradict a condition. We then plan without them.
        for held in [{name: value for name, value in fixed.items() if name in study.space.dimensions}, {}]:
            with contextlib.suppress(InvalidValue, fb.SpaceExhausted):
                (trial,) = Asker(study, settings).ask(1, None, held)
                repeats = len(study.trials_at(trial.params)) > 1  # which is proposed only to measure noise
                return Plan(trial.params, trial.origin, repeats), study.memory
        return Plan(), memory


def _goals(directions: Sequence[StudyDirection], records: Sequence[Record]) -> Goals:
    """A constraint that the latest finished trials have all stopped setting is dropped."""
    goals: dict[str, Goal] = {
        f"objective {place}": fb.Maximize() if direction == StudyDirection.MAXIMIZE else fb.Minimize()
        for place, direction in enumerate(directions)
    }
    latest = [record for record in records if record.complete][-_LATEST:]
    names = sorted({name for record in latest for name in record.constraints})
    return Goals(goals | {f"limit {name}": fb.Limit(upper=0) for name in names})


def _metrics(records: Sequence[Record], goals: Goals) -> list[dict[str, float]]:
    """Each trial's metrics, and none if it counts as failed."""
    columns = [_values(records, place, goals[name].sign) for place, name in enumerate(goals.objectives)]
    found = []
    for record, values in zip(records, zip(*columns, strict=True), strict=True):
        limits = {f"limit {name}": float(value) for name, value in record.constraints.items()}
        metrics = dict(zip(goals.objectives, values, strict=True)) | limits
        is_finite = None not in values and all(value < math.inf for value in limits.values())
        found.append({name: value for name, value in metrics.items() if math.isfinite(value)} if is_finite else {})
    return found


def _values(records: Sequence[Record], place: int, sign: float) -> list[float | None]:
    """Each trial's value in one objective, or None if it counts as failed.

    A pruned trial's last report may be on another scale, or from before the worst. So it gets the upper quartile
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


def _exclude_false_twins(space: fb.Space, trials: list[fb.Trial], records: Sequence[Record]) -> None:
    """Trials that differ only in what the space has lost, or in being pruned, would pass for noisy replicates."""
    latest: dict[tuple[Any, ...], Record] = {}
    for trial, record in zip(reversed(trials), reversed(records), strict=True):
        if trial.state == "done":
            params = trial.params
            twin = latest.setdefault(tuple(params[name] for name in space.names), record)
            if twin is not record and not (twin.params == record.params and twin.complete and record.complete):
                trial.state = "excluded"
