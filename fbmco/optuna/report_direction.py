"""Infer whether lower or higher intermediate values are better. They need not be of the objective's metric."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.stats import kendalltau

from fbmco.optuna.translation import Record

_CLEAR_TREND = 0.5  # three quarters of the later reports are on one side of the first
_SIGNIFICANCE = 0.01  # five trials in perfect order


def report_sign(records: Iterable[Record], sign: float) -> float | None:
    """Return the sign that makes reports a loss, or None while the complete trials leave that in doubt.

    `sign` does so for the objective. Training is presumed to improve the reports, and without a trend they are
    presumed to have the objective's direction. The presumption holds if the trials' best reports then tend to rank
    them as their values do. It takes a significant rank correlation to reverse it.
    """
    pairs = [(np.array(record.curve), record.values[0]) for record in records if record.curve and record.values]
    if all(value in curve for curve, value in pairs):
        return sign
    losses = [sign * value for _, value in pairs]
    if len(set(losses)) < 2:
        return None
    rise = np.mean([np.sign(curve[1:] - curve[0]).sum() / max(len(curve) - 1, 1) for curve, _ in pairs])
    presumed = -float(np.sign(rise)) if abs(rise) > _CLEAR_TREND else sign
    (agreement, _), (opposite, p_value) = (
        np.nan_to_num(tuple(kendalltau([min(each * curve) for curve, _ in pairs], losses, alternative="greater")))
        for each in (presumed, -presumed)
    )
    if opposite > max(agreement, 0) and p_value < _SIGNIFICANCE:
        return -presumed
    return presumed if agreement > 0 else None
