"""Score search distributions on held-out trials."""

from __future__ import annotations

import numpy as np

from fbmco._utils.types import Array, Mask, Rng
from fbmco.mco.weights import normalized


def folds(count: int, parts: int, rng: Rng) -> Mask:
    """Return a mask of the points that each fold holds out, (parts, count). Every point is held out once."""
    parts = min(parts, count)
    return rng.permutation(count) % parts == np.arange(parts)[:, None]


def expected_value(log_ratios: Array, values: Array) -> Array:
    """Estimate E_q[G] from points with log(q/h) and values: Eq. 18 of Wolpert and Rajnarayan (2007).

    It is self-normalised, so adding a constant to G adds just that to every estimate.
    """
    return normalized(log_ratios) @ values


def held_out_value(log_ratios: Array, values: Array, held_out: Mask) -> Array:
    """Average Eq. 18 over the folds, each on its own points. `log_ratios` is (..., folds, n)."""
    return expected_value(np.where(held_out, log_ratios, -np.inf), values).mean(axis=-1)


def stacking_weights(ratios: Array, values: Array, rng: Rng, regularization: float = 0.1) -> Array:
    """Return shares for candidate distributions, from their q/h (candidates, n) at held-out points.

    E_q[G] is linear in the shares, so its plain minimum gives everything to one candidate, however
    slight the evidence. Instead each gets the probability that it is the best, under the Bayesian
    bootstrap of the points, and `regularization` of the whole is shared equally.
    """
    candidates, count = ratios.shape
    if not count:
        return np.full(candidates, 1 / candidates)
    draws = rng.exponential(size=(256, count))
    # A pseudo-observation for each candidate, so that one with no mass on the points is unknown, not best.
    pseudo_weights = rng.exponential(size=(256, candidates))
    pseudo_values = rng.choice(values, (256, candidates))
    estimates = (draws @ (ratios * values).T + pseudo_weights * pseudo_values) / (draws @ ratios.T + pseudo_weights)
    best = estimates <= estimates.min(axis=1, keepdims=True) + 1e-12 * np.ptp(values)
    return (1 - regularization) * np.mean(best / best.sum(axis=1, keepdims=True), axis=0) + regularization / candidates


def bootstrap_counts(count: int, bags: int, rng: Rng) -> Array:
    """Return how often each point occurs in each resample, (bags, count)."""
    return rng.multinomial(count, np.full(count, 1 / count), bags).astype(float)
