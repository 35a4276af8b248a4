"""A study of ours, made anew from Optuna's trials for each proposal, so that the two cannot drift apart."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from optuna.trial import TrialState

import fbmco as fb
from fbmco._types import Memory, Params
from fbmco.errors import InvalidValue
from fbmco.loop.asking import Asker
from fbmco.loop.settings import Settings
from fbmco.optuna.records import Record
from fbmco.strategies.core.design import DESIGN
from fbmco.study.study import Direction, Study
from fbmco.study.trial import TOLD


@dataclass(frozen=True)
class Plan:
    """What we mean a trial to be. It has no params where the model had nothing to offer."""

    params: Params = field(default_factory=dict)
    origin: str = TOLD
    may_repeat: bool = False


class Mirror:
    """`plans` are this sampler's own for earlier trials, by their numbers."""

    def __init__(
        self, space: fb.Space, direction: Direction, records: Sequence[Record], plans: Mapping[int, Plan], number: int
    ) -> None:
        self._study = study = Study(space, direction)
        middle = {
            name: dimension.value(float(scale.from_unit(np.array(0.5))))
            for (name, dimension), scale in zip(space.dimensions.items(), space.scales, strict=True)
        }
        poor = _poor_value(records, study.sign)
        trials = []
        for row, record in enumerate(records):
            plan = plans.get(record.number, Plan())
            # Each earlier trial uses up a place in the design, so that processes with one seed take different ones.
            origin = plan.origin if plan.origin not in (DESIGN, TOLD) else DESIGN if record.number < number else TOLD
            # A parameter that the trial never asked for had no effect, so any value can stand in.
            trial = fb.Trial(row, middle | plan.params | record.params, origin, "failed")
            value = poor if record.state == TrialState.PRUNED else record.value
            if not (record.params or plan.params):
                trial.state = "excluded"
            elif record.state == TrialState.RUNNING:
                trial.state = "pending"
            elif value is not None and math.isfinite(value):
                trial.state = "done"
                trial.value = value
            trials.append(trial)
        study.commit(trials)
        active = space.active(study.history().x)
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


def _poor_value(records: Sequence[Record], sign: float) -> float | None:
    """What a pruned trial counts as. Its last report may be on another scale, or from before the worst.

    Until values differ, none of them is poor, and a pruned trial counts as failed.
    """
    values = [sign * record.value for record in records if record.value is not None and math.isfinite(record.value)]
    return sign * float(np.quantile(values, 0.75)) if len(set(values)) > 1 else None
