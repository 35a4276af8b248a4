"""Remarks that point to an option of `Steps`, where the learning curves suggest that it was needed."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fbmco.problem import Steps
from fbmco.trial import NOT_FINITE, Trial

_NOTABLE = 0.01  # of a curve's range; a smaller loss is a plateau


def remarks_on_nan(steps: Steps | None, trials: Sequence[Trial]) -> list[str]:
    reasons = (trial.reason or "" for trial in trials if trial.state == "failed")
    count = sum(bool(re.search(rf" at step \d+ {NOT_FINITE}$", reason)) for reason in reasons)
    if not (steps and steps.nan == "fail" and count):
        return []
    subject = "1 trial" if count == 1 else f"{count} trials"
    return [f"{subject} failed by reporting NaN. To count the other steps, use {steps.spelt_with('nan', 'skip')}."]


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
        f"last step is the one that counts, as with a mean over folds, use {steps.spelt_with('keep', 'last')}."
    ]
