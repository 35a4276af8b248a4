"""Immediate sampling (Wolpert and Rajnarayan, 2007, §4 and §5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fbmco._utils.checks import check_count, check_number, check_option
from fbmco._utils.types import Array, Memory, Rng
from fbmco.mco import CrossValidated, Geometric, Mixture, fit_mixture
from fbmco.mco.annealing import natural_beta
from fbmco.mco.fitting import smoothed
from fbmco.mco.importance_sample import Factual, Pooling
from fbmco.mco.validation import bootstrap_counts, folds, held_out_value, stacking_weights
from fbmco.mco.weights import clipped, effective_size, normalized
from fbmco.provenance import GenerationRecord
from fbmco.strategies.sampling.base import Fit, SamplingStrategy, as_options
from fbmco.strategies.sampling.generations import Generations

_MAX_TRIALS = 1000  # the best so many; at a useful β the others weigh nothing
_STACKED_TEMPERATURES = np.array([0.5, 1.0, 2.0])


@dataclass(frozen=True, kw_only=True)
class ImmediateSampling(SamplingStrategy):
    """The strategy "immediate": fit a search distribution q to exp(-βG), by importance sampling on past trials.

    G is the objective. `least_ess`, `smoothing` and `regularization` keep q from collapsing. With all three at 0 and
    `pooling="own"`, this is the method of Wolpert and Rajnarayan (2007).

    Args:
        population: The number of evaluations between two fits of q. By default it is 6 + d for d parameters.
        guesses: Params on which q starts as broad peaks, in place of an initial design.
        correction: Whether to fit q as it will be after truncation to the feasible set, so that it can peak on a
            boundary.
        kappa: The weight of infeasible points in that correction, from 0 to 1. Evaluated points are always feasible.
        restart: Whether to start again from uniform points once the search has converged.
        beta: The inverse temperature β: a constant, in the inverse of the objective's units, or a schedule, `Geometric`
            or by default `CrossValidated`.
        components: The number of components in the mixture, or numbers to choose among by cross-validation.
        folds: The number of folds in cross-validation.
        bags: How many fits to bootstrap resamples to average; 0 fits the trials as they are.
        stacking: Whether to blend the fits at β/2, β and 2β and of every size, instead of choosing one.
        pooling: The density in a trial's importance weight: the "mixture" of all generations, its "own", or its own
            with each generation weighted by "inverse-variance".
        least_ess: The effective sample size to which weights are clipped. By default it is d + 3, or a third of the
            trials if that is less.
        smoothing: The share of the last q's covariance that the next one keeps, from 0 to 0.99. By default it is a half
            for the default population, and less for a larger one.
        regularization: The pseudo-observations of each component, as in `fit_mixture`.

    Raises:
        InvalidValue: If an argument is outside its range.
    """

    beta: float | Geometric | CrossValidated = field(default_factory=CrossValidated)
    components: int | Sequence[int] = 1
    folds: int = 10
    bags: int = 0
    stacking: bool = False
    pooling: Pooling = "mixture"
    least_ess: float | None = None
    smoothing: float | None = None
    regularization: float = 2.0
    origin = "immediate"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.beta, Geometric | CrossValidated):
            check_number("beta, unless it is a Geometric or a CrossValidated,", self.beta, low=1e-300)
        for size in as_options("components", self.components):
            check_count("components", size)
        check_count("folds", self.folds, least=2)
        check_count("bags", self.bags, least=0)
        check_option("pooling", self.pooling, ["mixture", "inverse-variance", "own"])
        check_number("least_ess", self.least_ess or 0, low=0)
        check_number("smoothing", self.smoothing or 0, low=0, high=0.99)
        check_number("regularization", self.regularization, low=0)

    def _default_population(self, dim: int) -> int:
        return 6 + dim

    def _fit(self, generations: Generations, previous: Mixture, count: int, memory: Memory, rng: Rng) -> Fit:
        rows = generations.finished
        rows = np.sort(rows[np.argsort(generations.history.y[rows], kind="stable")[:_MAX_TRIALS]])
        trials = generations.factual(self.pooling, rows)
        training = _Training(self, trials, previous, rng)
        beta = self._next_beta(generations, training)
        sizes = as_options("components", self.components)
        candidates = [(beta, size) for size in sizes]
        shares = np.ones(1)
        if self.stacking:
            candidates = [(float(b), size) for size in sizes for b in beta * _STACKED_TEMPERATURES]
            ratios = np.vstack([training.out_of_fold_ratios(beta * _STACKED_TEMPERATURES, size) for size in sizes])
            shares = stacking_weights(ratios, trials.losses, rng)
        elif len(sizes) > 1:
            candidates = [min(candidates, key=lambda c: training.validate(np.array([beta]), c[1])[0])]
        q = Mixture.average([training.bagged(*candidate) for candidate in candidates], shares)
        space = generations.chart.space
        by_population = 0.5 ** (self._population(space) / self._default_population(int(space.movable.sum())))
        if smoothing := by_population if self.smoothing is None else self.smoothing:
            q = smoothed(q, previous, 1.0, 1 - smoothing, stretch=1.0)
        diagnostics: Memory = {"beta": beta, "ess": float(effective_size(training.weights(beta)))}
        if self.stacking:
            labels = (f"{factor:g}β, size {size}" for size in sizes for factor in _STACKED_TEMPERATURES)
            diagnostics["stacking"] = dict(zip(labels, shares.tolist(), strict=True))
        return Fit(q, diagnostics, record=GenerationRecord(beta=beta))

    def _next_beta(self, generations: Generations, training: _Training) -> float:
        if not isinstance(self.beta, Geometric | CrossValidated):
            return float(self.beta)
        y = training.trials.y
        last = generations.latest.beta
        first = self.beta.start or natural_beta(y, len(y) // 3 + 1, len(generations.chart.space))
        if last is None and isinstance(self.beta, Geometric):
            return first
        beta = self.beta.update(last or first, training.validate)
        if training.least_ess and isinstance(self.beta, CrossValidated):
            # Beyond this the clipped weights no longer change, and β would drift where it cannot return from.
            beta = min(beta, 4 * natural_beta(y, round(training.least_ess), len(generations.chart.space)))
        return min(beta, 1e300)


class _Training:
    """The fits of one generation, which share its trials and folds."""

    def __init__(self, settings: ImmediateSampling, trials: Factual, previous: Mixture, rng: Rng) -> None:
        self.settings = settings
        self.trials = trials
        self.chart = previous.chart
        self.rng = rng
        self.held_out = folds(len(trials.y), settings.folds, rng)
        by_dimension = min(len(self.chart.space) + 3, len(trials.y) / 3)
        self.least_ess = by_dimension if settings.least_ess is None else settings.least_ess

    def weights(self, beta: float | Array, copies: Array | float = 1.0) -> Array:
        return normalized(clipped(self.trials.boltzmann(beta, copies), self.least_ess))

    def fit(self, beta: float | Array, size: int, copies: Array | float = 1.0) -> Mixture:
        weights = self.weights(beta, copies)
        regularization = self.settings.regularization
        return fit_mixture(self.chart, self.trials.x, weights, self.rng, components=size, regularization=regularization)

    def bagged(self, beta: float, size: int) -> Mixture:
        if not (bags := self.settings.bags):
            return self.fit(beta, size)
        copies = bootstrap_counts(len(self.trials.y), bags, self.rng)
        copies[copies @ np.isfinite(self.trials.y) == 0] = 1  # a resample of nothing but failures
        fits = self.fit(beta, size, copies)
        return Mixture.average([fits[bag] for bag in range(bags)])

    def log_ratios(self, betas: Array, size: int) -> Array:
        """Return log(q/h) at every trial for each β and fold, (betas, folds, n).

        These fits are not smoothed, because the last q has seen the held-out trials.
        """
        fits = self.fit(betas[:, None], size, (~self.held_out).astype(float))
        return fits.log_density(self.trials.x) - self.trials.log_density

    def validate(self, betas: Array, size: int = 1) -> Array:
        return held_out_value(self.log_ratios(betas, size), self.trials.losses, self.held_out)

    def out_of_fold_ratios(self, betas: Array, size: int) -> Array:
        return len(self.trials.y) * normalized(np.where(self.held_out, self.log_ratios(betas, size), 0).sum(axis=1))
