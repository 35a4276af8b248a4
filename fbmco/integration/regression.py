"""Least squares that do not overfit: one by ridge, one by choosing terms.

Both take terms (p, n) and return the intercept and the coefficients, and both judge a fit by its
leave-one-out error, which a linear fit gives in closed form.
"""

from __future__ import annotations

import numpy as np

from fbmco._types import Array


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


def forward_selection(terms: Array, y: Array, plausibility: Array) -> tuple[float, Array]:
    """Add the term that explains most, weighted by its `plausibility`, and keep the best set on the way."""
    count, centres = len(y), terms.mean(axis=1)
    centred, residuals = terms - centres[:, None], y - y.mean()
    unexplained, total = np.einsum("ij,ij->i", centred, centred), residuals @ residuals
    floor, leverage = 1e-8 * unexplained + 1e-12, np.full(count, 1 / count)
    most = min(len(terms), count - 1, max(int(0.7 * count), 2), 250)
    basis, covariances, chosen = np.empty((most, count)), centred @ residuals, list[int]()
    best, best_size = total / (1 - 1 / count) ** 2 if count > 1 else 0.0, 0
    while len(chosen) < min(most, best_size + 10 + best_size // 2) and residuals @ residuals > 1e-26 * total:
        gains = np.where(unexplained > floor, covariances**2 / np.maximum(unexplained, floor), 0) * plausibility
        if gains.max() <= 0:
            break
        size, direction = len(chosen), centred[pick := int(gains.argmax())]
        for _ in range(2):  # once is not enough to stay orthogonal
            direction = direction - basis[:size].T @ (basis[:size] @ direction)
        basis[size] = direction = direction / np.linalg.norm(direction)
        chosen.append(pick)
        overlaps, step = centred @ direction, direction @ residuals
        residuals, leverage = residuals - step * direction, leverage + direction**2
        covariances, unexplained = covariances - step * overlaps, unexplained - overlaps**2
        unexplained[pick] = 0
        # The best of many terms fits a little by chance, which leaving one out does not reveal.
        luck = (1 + np.log(len(terms)) / count) ** len(chosen)
        error = luck * np.sum((residuals / np.maximum(1 - leverage, 1e-9)) ** 2)
        if error < best:
            best, best_size = error, len(chosen)
    coefficients, kept = np.zeros(len(terms)), chosen[:best_size]
    if kept:
        coefficients[kept] = np.linalg.solve(basis[:best_size] @ centred[kept].T, basis[:best_size] @ (y - y.mean()))
    return float(y.mean() - coefficients @ centres), coefficients
