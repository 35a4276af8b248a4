"""The coefficients α of the control variates. Equations are those of Tracey and Wolpert (2016)."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import optimize

from fbmco._utils.types import Array

Alpha = Literal["shrunk", "improved", "original"]


def least_squares_alpha(controls: Array, values: Array, mean_errors: Array, centre: bool) -> Array:
    """Solve α = W⁻¹u (Eq. 16) by the pseudo-inverse, since fitters can be collinear.

    `controls` are (fitters, n), and `mean_errors` has the covariance of their means' errors as its Gram matrix.
    Without `centre` a control's bias counts against it, as in Eq. 11.
    """
    design, target = _problem(controls, values, mean_errors, centre)
    return np.linalg.lstsq(design, target, rcond=1e-8)[0].astype(float)


def shrunk_alpha(controls: Array, values: Array, mean_errors: Array) -> Array:
    """Return the improved α for unbiased controls, non-negative and shrunk by the share of its gain due to chance."""
    design, target = _problem(controls, values, mean_errors, centre=True)
    total = float(target @ target)
    if not total:
        return np.zeros(len(controls))
    # A fit is already on the values' scale, so weights summing to well over 1 are overfitting too.
    penalty = 10 * np.sqrt(total)
    bounded = np.block([[design, np.zeros((len(design), 1))], [np.full((1, len(controls) + 1), penalty)]])
    alpha, _ = optimize.nnls(design, target, maxiter=1000)
    if alpha.sum() > 1.1:
        alpha = optimize.nnls(bounded, np.r_[target, 1.1 * penalty], maxiter=1000)[0][:-1]
    left = float(np.sum((target - design @ alpha) ** 2))
    chance_gain = 2 * left / max(len(values) - 1 - len(controls), 1)
    return alpha * max(1 - chance_gain / (total - left), 0.0) if total > left else 0 * alpha


def _problem(controls: Array, values: Array, mean_errors: Array, centre: bool) -> tuple[Array, Array]:
    controls = controls - controls.mean(axis=1, keepdims=True) * centre
    design = np.hstack([controls, len(values) * mean_errors]).T
    return design, np.r_[values - values.mean(), np.zeros(mean_errors.shape[1])]
