"""The cross-entropy method (Kroese et al., 2006), and PLMCO-CE (Rajnarayan and Wolpert, 2008)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco._utils.types import Array, Mask, Memory, Rng
from fbmco.mco import Mixture, fit_mixture
from fbmco.mco.fitting import smoothed
from fbmco.mco.validation import folds, held_out_value
from fbmco.strategies.sampling.base import Fit, SamplingStrategy, as_options
from fbmco.strategies.sampling.generations import Generations


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(SamplingStrategy):
    """The cross-entropy method, "cross-entropy": fit a search distribution q to the best of the last generation.

    Args:
        population: The number of evaluations between two fits of q. By default it is 10 + 4d for d parameters.
        guesses: Params on which q starts as broad peaks, in place of an initial design.
        correction: Whether to fit q as it will be after truncation to the feasible set, so that it can peak on a
            boundary.
        kappa: The weight of infeasible points in that correction, from 0 to 1. Evaluated points are always feasible.
        restart: Whether to start again from uniform points once the search has converged.
        elite: The fraction that counts as best, or fractions to choose among by cross-validation.
        components: The number of components in the mixture, or numbers to choose among.
        folds: The number of folds in cross-validation.
        smoothing: The share of the last q's covariance that the next one keeps, from 0 to 0.99.
        mean_smoothing: The same for its mean.
        slowdown: The exponent of Kroese's dynamic smoothing: in generation t the covariance's step is scaled by
            `1 - (1 - 1/t) ** slowdown`. None keeps it constant.
        stretch: How much of the mean's move is added to the covariance; 0 in the classic method.

    Raises:
        InvalidValue: If an argument is outside its range.
    """

    elite: float | Sequence[float] = (0.15, 0.25, 0.4)
    components: int | Sequence[int] = (1, 2)
    folds: int = 4
    smoothing: float = 0.3
    mean_smoothing: float = 0.0
    slowdown: float | None = None
    stretch: float = 1.0
    origin = "cross-entropy"

    def __post_init__(self) -> None:
        super().__post_init__()
        for fraction in as_options("elite", self.elite):
            check_number("elite", fraction, low=1e-6, high=1)
        for size in as_options("components", self.components):
            check_count("components", size)
        check_count("folds", self.folds, least=2)
        check_number("smoothing", self.smoothing, low=0, high=0.99)
        check_number("mean_smoothing", self.mean_smoothing, low=0, high=0.99)
        check_number("slowdown", 1 if self.slowdown is None else self.slowdown, low=1)
        check_number("stretch", self.stretch, low=0)

    def _default_population(self, dim: int) -> int:
        return 10 + 4 * dim

    def _fit(self, generations: Generations, previous: Mixture, count: int, memory: Memory, rng: Rng) -> Fit:
        rows = generations.finished
        age = len(generations.starts) + 1
        recent = rows[rows >= generations.starts[-1]] if generations.starts else rows
        trials = generations.factual("own", recent if generations.history.usable[recent].any() else rows)
        rate = (1 - self.smoothing) * (1 if self.slowdown is None else 1 - (1 - 1 / age) ** self.slowdown)

        def fit(weights: Array, size: int) -> Mixture:
            q = fit_mixture(previous.chart, trials.x, weights, rng, components=size)
            return smoothed(q, previous, 1 - self.mean_smoothing, rate, self.stretch)

        fractions = np.array(as_options("elite", self.elite))
        sizes = as_options("components", self.components)
        best: Sequence[int | np.intp] = (0, 0)
        if len(fractions) * len(sizes) > 1 and len(trials.y) > 1:
            held_out = folds(len(trials.y), self.folds, rng)
            weights = _elite(trials.y, fractions[:, None, None], ~held_out)
            ratios = np.array([fit(weights, size).log_density(trials.x) for size in sizes]) - trials.log_density
            scores = held_out_value(ratios, trials.losses, held_out)
            best = np.unravel_index(scores.argmin(), scores.shape)
        size, fraction = sizes[best[0]], fractions[best[1]]
        weights = _elite(trials.y, fraction, np.ones(len(trials.y), dtype=bool))
        return Fit(fit(weights, size), {"elite": float(fraction), "ess": float(weights.sum())})


def _elite(y: Array, fraction: Array | float, eligible: Mask) -> Array:
    """Weight the best `fraction` of the eligible values, at least two, by 1, and the rest by 0."""
    ranks = np.argsort(np.argsort(np.where(eligible, y, np.inf), kind="stable"))
    size = np.maximum(np.rint(fraction * eligible.sum(axis=-1, keepdims=True)), 2)
    return ((ranks < size) & eligible & np.isfinite(y)).astype(float)
