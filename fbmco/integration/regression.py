"""Least squares that do not overfit: one by ridge, one by choosing terms.

Both take terms (p, n) and return the intercept and the coefficients, and both judge a fit by its
leave-one-out error, which a linear fit gives in closed form.
"""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Mask

_MOST_CHOSEN = 250


def ridge(terms: Array, y: Array) -> tuple[float, Array]:
    centres, count = terms.mean(axis=1), len(y)
    centred, values = terms - centres[:, None], y - y.mean()
    if len(terms) < count:
        squares, vectors = np.linalg.eigh(centred @ centred.T)
        kept = squares > 1e-11 * squares.max(initial=0)
        squares, left = squares[kept], centred.T @ vectors[:, kept] / np.sqrt(squares[kept])
    else:
        squares, left = np.linalg.eigh(centred.T @ centred)
        kept = squares > 1e-11 * squares.max(initial=0)
        squares, left = squares[kept], left[:, kept]
    # Without spare degrees of freedom a fit that interpolates cannot be judged, so it gets no chance.
    penalties = np.r_[[0.0] * (len(squares) < count - 1), count * np.logspace(-4, 3, 22)]
    shrinkage, projections = squares / (squares + penalties[:, None]), values @ left
    errors = (values - (shrinkage * projections) @ left.T) / np.maximum(1 - 1 / count - shrinkage @ (left**2).T, 1e-9)
    best = np.mean(errors**2, axis=1).argmin()
    coefficients = centred @ (left @ (shrinkage[best] * projections / squares))
    return float(y.mean() - coefficients @ centres), coefficients


def forward_selection(terms: Array, y: Array, plausibility: Array, seen: Mask | None = None) -> tuple[Array, Array]:
    """Add the term that explains most, weighted by its `plausibility`, and keep the best set on the way.

    With `seen` (fits, n) there is a fit to each of its subsets of the sample, and the results have that axis too.
    The fits advance side by side, as one large product is much quicker than many small ones.
    """
    masks = np.ones((1, len(y))) if seen is None else seen.astype(float)
    fits = np.arange(len(masks))
    counts = masks.sum(axis=1)
    centres = masks @ terms.T / counts[:, None]
    means = masks @ y / counts
    values = masks * (y - means[:, None])
    most = np.minimum(np.clip(0.7 * counts, 2, _MOST_CHOSEN), np.minimum(counts - 1, len(terms))).astype(int)

    # Gram-Schmidt: `basis` spans the constant and the chosen terms, and the rest describe what lies outside it.
    basis = np.empty((len(masks), most.max() + 1, len(y)))
    basis[:, 0] = masks / np.sqrt(counts[:, None])
    leverage = basis[:, 0] ** 2
    residuals = values.copy()
    covariances = residuals @ terms.T
    squares = masks @ (terms**2).T
    unexplained = squares - counts[:, None] * centres**2
    floor = 1e-8 * unexplained + 1e-13 * squares + 1e-12

    total = np.vecdot(values, values)
    best_error = total / np.maximum(1 - 1 / counts, 1e-9) ** 2
    best_size = np.zeros(len(masks), dtype=int)
    chosen = np.zeros((len(masks), most.max()), dtype=int)
    going = np.ones(len(masks), dtype=bool)
    for size in range(most.max()):
        gains = plausibility * (unexplained > floor) * covariances**2 / np.maximum(unexplained, floor)
        picks = chosen[:, size] = gains.argmax(axis=1)
        going &= (size < most) & (size < 10 + best_size + best_size // 2)
        going &= (gains[fits, picks] > 0) & (np.vecdot(residuals, residuals) > 1e-26 * total)
        if not going.any():
            break
        directions = np.zeros(masks.shape)
        for fit in fits[going]:
            directions[fit] = _orthonormal(masks[fit] * terms[picks[fit]], basis[fit, : size + 1])
        basis[:, size + 1] = directions
        overlaps = directions @ terms.T
        steps = np.vecdot(directions, residuals)[:, None]
        residuals -= steps * directions
        leverage += directions**2
        covariances -= steps * overlaps
        unexplained -= overlaps**2
        unexplained[fits, picks] = 0
        # The best of many terms fits a little by chance, which leaving one out does not reveal.
        luck = (1 + np.log(len(terms)) / counts) ** (size + 1)
        left_out = residuals / np.maximum(1 - leverage, 1e-9)
        errors = luck * np.vecdot(left_out, left_out)
        better = going & (errors < best_error)
        best_error[better] = errors[better]
        best_size[better] = size + 1

    coefficients = np.zeros(centres.shape)
    for fit, size in enumerate(best_size):
        kept = chosen[fit, :size]
        span = basis[fit, 1 : size + 1]
        centred = terms[kept] - centres[fit, kept, None]
        coefficients[fit, kept] = np.linalg.solve(span @ centred.T, span @ values[fit])
    intercepts = means - np.vecdot(coefficients, centres)
    return (intercepts[0], coefficients[0]) if seen is None else (intercepts, coefficients)


def _orthonormal(vector: Array, basis: Array) -> Array:
    """The unit vector along the part of `vector` that is orthogonal to the rows of `basis`."""
    rest = vector - (basis @ vector) @ basis
    if rest @ rest < 0.1 * (vector @ vector):  # so much cancelled that rounding matters
        rest -= (basis @ rest) @ basis
    return rest / math.sqrt(rest @ rest)
