"""Importance weights, in log space. The last axis runs over points."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array


def log_sum_exp(terms: Array, axis: int = -1) -> Array:
    """Compute SciPy's `logsumexp` at a tenth of its overhead, which dominates at our sizes."""
    top = np.maximum(terms.max(axis=axis, keepdims=True), -1e300)
    return np.log(np.maximum(np.exp(terms - top).sum(axis=axis), 1e-300)) + top.squeeze(axis)


def normalized(log_weights: Array) -> Array:
    """Return weights that sum to 1, or are all 0 if there is no weight at all."""
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=-1, keepdims=True), -1e300))
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)


def effective_size(weights: Array) -> Array:
    """Return the effective sample size (Kish, 1965)."""
    return weights.sum(axis=-1) ** 2 / np.maximum(np.square(weights).sum(axis=-1), 1e-300)


def clipped(log_weights: Array, min_size: float) -> Array:
    """Make the largest weights equal, so that the effective size is at least `min_size`.

    This is the clipping of Koblents and Míguez (2015). It trades a little bias for a fit that cannot
    shrink onto one lucky point.
    """
    count = np.minimum(math.ceil(min_size), np.isfinite(log_weights).sum(axis=-1, keepdims=True))
    if count.max() <= 1:
        return log_weights
    return np.minimum(log_weights, np.take_along_axis(np.sort(log_weights), -np.maximum(count, 1), axis=-1))
