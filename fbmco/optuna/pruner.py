"""fbmco's pruning rule, on Optuna's intermediate values."""

from __future__ import annotations

import math

import numpy as np
import optuna
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from fbmco.optuna.translation import curve_of
from fbmco.pruning import Forecast
from fbmco.study.learning_curves import LearningCurves


class Pruner(optuna.pruners.BasePruner):
    """A pruner that stops a trial if its extrapolated learning curve is unlikely to end best.

    It has nothing to tune. A whole run is as many reports as the longest complete trial made, and a trial's end is the
    best of its reports. A report of NaN prunes the trial.
    """

    def __init__(self) -> None:
        self._checked: dict[tuple[str, int], int] = {}  # the last rung, as `should_prune` need not follow every report

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        if trial.last_step is None:
            return False
        if math.isnan(trial.intermediate_values[trial.last_step]):
            return True
        trials = study.get_trials(deepcopy=False)
        steps = max((len(each.intermediate_values) for each in trials if each.state == TrialState.COMPLETE), default=0)
        if not steps:
            return False
        curves = LearningCurves(steps, 1.0 if study.direction == StudyDirection.MINIMIZE else -1.0)
        rung = max((rung for rung in curves.rungs[1:] if rung <= len(trial.intermediate_values)), default=steps)
        if rung == steps or self._checked.get((study.study_name, trial.number)) == rung:
            return False
        self._checked[study.study_name, trial.number] = rung
        if not curve_of(trial):  # it has been infinite all along
            return True
        others = [each for each in trials if each.number != trial.number and each.state != TrialState.FAIL]
        ends = np.full(len(others) + 1, np.nan)
        for row, each in enumerate([*others, trial]):
            curves.extend(row, curve_of(each))
            if each.state == TrialState.COMPLETE and curves.of(row):
                ends[row] = curves.sign * curves.best(row)
        return Forecast(curves.at_rungs(ends)).should_prune(len(others))
