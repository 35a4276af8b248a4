"""Regularised least squares: ridge regression and forward selection.

Both take terms (p, n) and return the intercept and the coefficients, and both score a fit by its
leave-one-out error, which a linear fit gives in closed form.
"""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array, Mask

_MAX_SELECTED = 250


def ridge(terms: Array, y: Array) -> tuple[float, Array]:
    centres, count = terms.mean(axis=1), len(y)
    centred, values = terms - centres[:, None], y - y.mean()
    is_primal = len(terms) < count  # the smaller Gram matrix is decomposed
    squares, vectors = np.linalg.eigh(centred @ centred.T if is_primal else centred.T @ centred)
    kept = squares > 1e-11 * squares.max(initial=0)
    squares = squares[kept]
    left = centred.T @ vectors[:, kept] / np.sqrt(squares) if is_primal else vectors[:, kept]
    # Without spare degrees of freedom a fit that interpolates cannot be validated, so it is left out.
    penalties = np.r_[[0.0] * (len(squares) < count - 1), count * np.logspace(-4, 3, 22)]
    shrinkage, projections = squares / (squares + penalties[:, None]), values @ left
    errors = (values - (shrinkage * projections) @ left.T) / np.maximum(1 - 1 / count - shrinkage @ (left**2).T, 1e-9)
    best = np.mean(errors**2, axis=1).argmin()
    coefficients = centred @ (left @ (shrinkage[best] * projections / squares))
    return float(y.mean() - coefficients @ centres), coefficients


def forward_selection(terms: Array, y: Array, prior_weights: Array, seen: Mask | None = None) -> tuple[Array, Array]:
    """Add the term that explains most, weighted by its `prior_weights`, and keep the best set on the way.

    With `seen` (fits, n) there is a fit to each of its subsets of the sample, and the results have that axis too.
    The fits advance together, as one large product is much quicker than many small ones.
    """
    masks = np.ones((1, len(y))) if seen is None else seen.astype(float)
    fits = np.arange(len(masks))
    counts = masks.sum(axis=1)
    centres = masks @ terms.T / counts[:, None]
    means = masks @ y / counts
    values = masks * (y - means[:, None])
    max_size = np.minimum(np.clip(0.7 * counts, 2, _MAX_SELECTED), np.minimum(counts - 1, len(terms))).astype(int)

    # Gram-Schmidt: `basis` spans the constant and the chosen terms, and the rest describe what lies outside it.
    basis = np.empty((len(masks), max_size.max() + 1, len(y)))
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
    chosen = np.zeros((len(masks), max_size.max()), dtype=int)
    active = np.ones(len(masks), dtype=bool)
    for size in range(max_size.max()):
        gains = prior_weights * (unexplained > floor) * covariances**2 / np.maximum(unexplained, floor)
        picks = chosen[:, size] = gains.argmax(axis=1)
        active &= (size < max_size) & (size < 10 + best_size + best_size // 2)
        active &= (gains[fits, picks] > 0) & (np.vecdot(residuals, residuals) > 1e-26 * total)
        if not active.any():
            break
        directions = np.zeros(masks.shape)
        for fit in fits[active]:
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
        selection_penalty = (1 + np.log(len(terms)) / counts) ** (size + 1)
        left_out = residuals / np.maximum(1 - leverage, 1e-9)
        errors = selection_penalty * np.vecdot(left_out, left_out)
        better = active & (errors < best_error)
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
    """Return the unit vector along the part of `vector` that is orthogonal to the rows of `basis`."""
    rest = vector - (basis @ vector) @ basis
    if rest @ rest < 0.1 * (vector @ vector):  # so much cancelled that rounding matters
        rest -= (basis @ rest) @ basis
    return rest / math.sqrt(rest @ rest)
