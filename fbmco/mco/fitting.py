"""Fit mixtures to weighted points, which minimises the pq KL divergence from the weights' target.

Equations are those of Wolpert and Rajnarayan (2007), §5.1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.mco.coordinates import Chart, Coordinates
from fbmco.mco.mixture import Mixture
from fbmco.mco.weights import effective_size, log_sum_exp, normalized

_ITERATIONS = 12
_MIN_VARIANCE = 1e-22


def fit_mixture(
    chart: Chart,
    x: Array,
    weights: Array,
    rng: Rng,
    *,
    components: int = 1,
    restarts: int = 2,
    regularization: float = 1.0,
) -> Mixture:
    """Fit a mixture to weighted points by maximum likelihood: in closed form for one component, and otherwise by EM.

    Args:
        chart: The coordinates of the space.
        x: Points in the unit cube, shape (n, d).
        weights: Their weights, shape (..., n), which need not sum to 1. Leading axes give a batch of fits.
        rng: The random generator.
        components: The number of components.
        restarts: The number of runs of EM, of which the best is kept.
        regularization: The number of pseudo-observations that each of several components gets, spread like all the
            points together, so that it cannot collapse onto a few (Fraley and Raftery, 2007).

    Returns:
        The mixture, or a batch with the leading axes of `weights`.
    """
    weights = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
    matters = np.any(weights.reshape(-1, len(x)) > 1e-10, axis=0)
    at = chart.read(x[matters])
    weights = weights[..., None, matters]
    pooled = maximization_step(chart, at, weights)
    if components == 1:
        return pooled
    prior = pooled.covariances / components ** (2 / max(len(chart.ordered), 1))
    # Each run starts from copies of the one-component fit, centred on points drawn by weight.
    keys = np.log(weights + 1e-300) + rng.gumbel(size=(restarts, *weights.shape[:-1], len(x)))[..., matters]
    seeds = np.argsort(-keys[..., 0, :])[..., np.arange(components) % matters.sum()]
    choices = (pooled.choices + at.choices[seeds]) / 2
    q = Mixture(chart, np.ones(seeds.shape), at.values[seeds], prior + np.zeros((*seeds.shape, 1, 1)), choices)
    likelihood = np.array(-np.inf)
    for _ in range(_ITERATIONS):
        joint = q.log_joint(at)
        density = log_sum_exp(joint, axis=-2)
        before = likelihood
        likelihood = np.sum(weights[..., 0, :] * density, axis=-1)
        # Each fit of a batch stops by itself, so that one fold's data cannot reach another's fit.
        improving = likelihood - before > 0.005
        if not improving.any():
            break
        stepped = maximization_step(chart, at, weights * np.exp(joint - density[..., None, :]), prior, regularization)
        q = stepped.where(improving, q)
    best = likelihood.argmax(axis=0)
    return q[(best, *np.indices(best.shape))]


def refitted(q: Mixture, at: Coordinates, weights: Array) -> Mixture:
    """Take one step of EM from `q`, regularised toward its own covariances."""
    responsibilities = normalized(q.log_joint(at).T).T
    return maximization_step(q.chart, at, weights * responsibilities, q.covariances, 1.0)


def maximization_step(
    chart: Chart, at: Coordinates, weights: Array, prior: Array | float = 0.0, regularization: float = 0.0
) -> Mixture:
    """Return each component's moments, given its weights on the points, (..., K, n)."""
    mass = np.maximum(weights.sum(axis=-1), 1e-300)
    weights = weights / mass[..., None]
    size = effective_size(weights)[..., None]
    # A conditional axis learns only from the points where it is active, and is broad without any.
    present = weights @ at.free + 1e-12
    means = (weights @ (at.values * at.free) + 0.5e-12) / present
    offsets = (at.values.T - means[..., None]) * at.free.T / np.sqrt(present)[..., None]
    covariances = (offsets * weights[..., None, :]) @ offsets.swapaxes(-1, -2) * chart.correlated
    if regularization:
        covariances += (prior - covariances) * (regularization / (size + regularization))[..., None]
    # A discrete value stands for its whole cell, which keeps its neighbours within reach.
    cells = (weights @ ((at.below + at.above) ** 2 * at.free) + 1e-12 * (present < 1e-6)) / 12 / present
    floor = 1e-10 * np.diagonal(covariances, axis1=-2, axis2=-1) + _MIN_VARIANCE
    covariances += (cells + floor)[..., None] * np.eye(len(chart.ordered))
    counts = size * (weights @ at.choices) + chart.even / 2
    choices = counts / (counts @ chart.same_factor)
    return Mixture(chart, mass / mass.sum(axis=-1, keepdims=True), means, covariances, choices)


def smoothed(q: Mixture, previous: Mixture, mean_rate: float, shape_rate: float, stretch: float = 0.0) -> Mixture:
    """Move only part of the way from `previous` to `q`, each component from those that it descends from.

    `stretch` adds so much of the mean's move to the covariance. On a slope the fit alone narrows in
    the very direction of progress, and stalls (Hansen, 2006).
    """
    means = q.means.reshape(int(np.prod(q.weights.shape)), -1)
    zeros = np.zeros_like(means)
    choices = q.choices.reshape(len(means), -1)
    on_cells = zeros + 1e-6 * q.chart.discrete
    parents = normalized(previous.log_joint(Coordinates(means, zeros == 0, on_cells, on_cells, choices)).T)
    old_means, old_covariances, old_choices = (
        np.tensordot(parents, getattr(previous, name), 1).reshape(getattr(q, name).shape)
        for name in ("means", "covariances", "choices")
    )
    move = q.means - old_means
    # Components that split from one parent have not moved for that, so they share their mean move.
    parents = parents.reshape(*q.weights.shape, -1)
    joint_weights = parents * q.weights[..., None]
    drift = parents @ (joint_weights / (joint_weights.sum(axis=-2, keepdims=True) + 1e-300)).swapaxes(-1, -2) @ move
    covariances = q.covariances + stretch * drift[..., None] * drift[..., None, :] * q.chart.correlated
    return replace(
        q,
        means=old_means + mean_rate * move,
        covariances=old_covariances + shape_rate * (covariances - old_covariances),
        choices=old_choices + shape_rate * (q.choices - old_choices),
    )
