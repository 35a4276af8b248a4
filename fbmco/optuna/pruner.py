"""fbmco's pruning rule, on Optuna's intermediate values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from fbmco import pruning
from fbmco._utils.global_state import warn_at_caller
from fbmco.errors import InvalidValue, NoEffectWarning
from fbmco.optuna.report_direction import report_sign
from fbmco.optuna.translation import Record, curve_of
from fbmco.problem import VALUE, Goals, LearningCurve, Steps

_LONGEST_RUN = 1_000_000  # for as long as no trial is complete
_TRIALS_TO_WARN = 10  # finished ones, after which pruning none is no accident


class Pruner(optuna.pruners.BasePruner):
    """A pruner that stops a trial if its extrapolated learning curve is unlikely to end best.

    It works with any sampler. A whole run is as many reports as the longest complete trial made, and a trial's end is
    the best of its reports. The complete trials show which way is best, so reports may be a score where the objective
    is a loss.

    Args:
        nan: What a report of NaN is: "skip" takes it for a step without a value, and prunes a trial only once it has
            had none for far longer than the others; "prune" prunes at once a trial that has had a value.

    Raises:
        InvalidValue: If `nan` is neither of those.
    """

    def __init__(self, *, nan: Literal["skip", "prune"] = "skip") -> None:
        if nan not in ("prune", "skip"):
            raise InvalidValue(f'Pruner got nan={nan!r}. It must be "prune" or "skip".')
        self._nan = nan
        self._checked: dict[tuple[str, int], int] = {}  # the last rung, as `should_prune` need not follow every report
        self._has_warned = False

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        if trial.last_step is None:
            return False
        trials = study.get_trials(deepcopy=False)
        others = [each for each in trials if each.number != trial.number and each.state != TrialState.FAIL]
        complete = [each for each in others if each.state == TrialState.COMPLETE]
        count = len(trial.intermediate_values)
        steps = max((len(each.intermediate_values) for each in complete), default=0)
        delay = _delay(trial)
        if not math.isfinite(last := trial.intermediate_values[trial.last_step]):
            is_fatal = self._nan == "prune" and math.isnan(last) and delay < count
            if is_fatal or pruning.has_diverged(_as_reported(trial, steps), (_as_reported(t, steps) for t in complete)):
                return True
        rungs = [rung for rung in Steps(max(steps, 1)).rungs if delay < rung <= count]
        # The first rung with a value only shows the slope.
        if len(rungs) < 2 or rungs[-1] == steps or self._checked.get((study.study_name, trial.number)) == rungs[-1]:
            return False
        self._checked[study.study_name, trial.number] = rungs[-1]
        own_sign = 1.0 if study.direction == StudyDirection.MINIMIZE else -1.0
        sign = report_sign((Record.of(each, {}) for each in complete), own_sign)
        if sign is None:
            has_pruned = any(each.state == TrialState.PRUNED for each in others)
            if len(complete) >= _TRIALS_TO_WARN and not (has_pruned or self._has_warned):
                self._has_warned = True
                message = "Nothing is pruned, as the reports do not predict the values. Report the objective's metric."
                warn_at_caller(message, NoEffectWarning)
            return False
        return bool(_pruner_of([*others, trial], Steps(steps, keep="best"), sign).reason_to_prune(len(others)))


def _delay(trial: FrozenTrial) -> int:
    """Count the reports before the first finite one."""
    reports = trial.intermediate_values
    return next((count for count, step in enumerate(sorted(reports)) if math.isfinite(reports[step])), len(reports))


def _as_reported(trial: FrozenTrial, steps: int) -> LearningCurve:
    curve = LearningCurve(Steps(steps or _LONGEST_RUN), Goals.of(None))
    for _, value in sorted(trial.intermediate_values.items()):
        curve.add({VALUE: value})
    return curve


def _pruner_of(trials: Sequence[FrozenTrial], steps: Steps, sign: float) -> pruning.Pruner:
    goals = Goals.of(None, "minimize" if sign > 0 else "maximize")
    curves = {row: LearningCurve(steps, goals) for row in range(len(trials))}
    ends = np.full((len(trials), 1), np.nan)
    for curve, end, trial in zip(curves.values(), ends, trials, strict=True):
        delay = _delay(trial)
        for count, value in enumerate(curve_of(trial)):
            curve.add({VALUE: math.nan if count < delay else value})  # it was filled back from the first value
        if trial.state == TrialState.COMPLETE:
            end[:] = curve.losses(curve.kept)
    return pruning.Pruner(steps, goals, curves, ends, keeps_best=True)
