"""Remarks that point to an option of `Steps`, where the learning curves suggest that it was needed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fbmco.problem import Steps
from fbmco.trial import Trial

_NOTABLE = 0.01  # of a curve's range; a smaller loss is a plateau


def remarks_on_nan(steps: Steps | None, trials: Sequence[Trial]) -> list[str]:
    count = sum(trial._fault == "nan at a step" for trial in trials)
    if not (steps and steps.nan == "fail" and count):
        return []
    subject = "1 trial" if count == 1 else f"{count} trials"
    advice = f'To count the other steps, use `steps=fbmco.Steps({steps.count}, nan="skip")`.'
    return [f"{subject} failed by reporting NaN. {advice}"]


def remarks_on_early_best(steps: Steps | None, answer: Trial, sign: float) -> list[str]:
    step = answer.best_step
    if not (steps and steps.keep == "best" and step and step <= (steps.count + 1) / 2 and answer.value is not None):
        return []
    curve = np.array(answer.curve)
    curve = curve[~np.isnan(curve)]
    if not len(curve) or sign * (curve[-1] - answer.value) <= _NOTABLE * np.ptp(curve):
        return []
    return [
        f"The best value came early, at step {step} of {steps.count}, and the run ended at {curve[-1]:.6g}. If the "
        "last step is the one that counts, as with a mean over folds, use "
        f'`steps=fbmco.Steps({steps.count}, keep="last")`.'
    ]
