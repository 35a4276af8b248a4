"""The surrogate interface: `fit(data)` returns a posterior."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fbmco._utils.types import Array, Indices, Mask, Memory, Rng
from fbmco.problem import MetricTable
from fbmco.space import Space
from fbmco.surrogates.features import share_of_choices
from fbmco.surrogates.normal import log_expected_improvement
from fbmco.surrogates.warp import Warp

Oracles = Callable[[Array], Array]
"""Posterior sample paths (fictitious oracles): a function from points (n, d) to values (count, n)."""

Score = Callable[[Array], Array]
"""An acquisition function: points (n, d) in, scores (n,) out. Higher is better."""


@dataclass(frozen=True)
class Data:
    """The training data of a surrogate: n values to be minimised, at points of a space.

    Attributes:
        space: The search space.
        x: The points, in the unit cube, shape (n, d).
        y: Their values, shape (n,). With several goals, a ranking by all the `metrics`.
        stderr: Each value's standard error, shape (n,); NaN, the default, where it is unknown.
        noisy: Whether the values are noisy, or None if that is unknown.
        warm_start: The `memory` of an earlier posterior, as a hint for fitting hyperparameters.
        feasible: A mask of shape (n,), false for values that can be learned from but cannot be the incumbent. By
            default, and if none is feasible, it is all true.
        metrics: With several goals, a table with a column for each. Each is then fitted as data of its own.
        pivot: The threshold of the outcome constraint, if the values are those of one.
        residuals: The terms of a first objective that is a sum of squares, shape (n, length).
        resolution: The distance from the best value within which a warp should magnify no difference.
        is_for_batch: Whether many points will be chosen from this one fit, which should then take no shortcuts.
        regressors: A function from `features` (n, f) to what earlier studies predict there, (studies, n), or None.
        column: Which column of a study's `metrics` the values are.
    """

    space: Space
    x: Array
    y: Array
    stderr: Array = field(default_factory=lambda: np.empty(0))
    noisy: bool | None = None
    warm_start: Memory = field(default_factory=dict)
    feasible: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    metrics: MetricTable | None = None
    pivot: float | None = None
    residuals: Array | None = None
    resolution: float = 0.0
    is_for_batch: bool = False
    regressors: Callable[[Array], Array] | None = None
    column: int = 0

    def __post_init__(self) -> None:
        if not len(self.stderr):
            object.__setattr__(self, "stderr", np.full(len(self.y), np.nan))
        if len(self.feasible) != len(self.y) or not self.feasible.any():
            object.__setattr__(self, "feasible", np.ones(len(self.y), dtype=bool))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def best(self) -> int:
        """The row of the incumbent: the least feasible value."""
        return int(np.where(self.feasible, self.y, np.inf).argmin())

    @property
    def informative(self) -> bool:
        """Whether there are two different values to learn from."""
        return self.metrics.informative if self.metrics else bool(np.ptp(self.y) > 0)

    def take(self, rows: Mask | Indices) -> Data:
        """Select rows.

        Args:
            rows: A mask of shape (n,), or indices.

        Returns:
            The data at those rows.
        """
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            stderr=self.stderr[rows],
            feasible=self.feasible[rows],
            metrics=self.metrics and self.metrics.take(rows),
            residuals=None if self.residuals is None else self.residuals[rows],
        )

    def with_incumbent(self, point: Array, value: Array) -> Data:
        """Add a point that is the only feasible one, and whose value is too uncertain to teach anything.

        Args:
            point: The point, shape (1, d).
            value: Its value, shape (1,).

        Returns:
            The longer data.
        """
        x, y, is_last = np.vstack([self.x, point]), np.r_[self.y, value], np.arange(len(self) + 1) == len(self)
        return replace(self, x=x, y=y, stderr=np.r_[self.stderr, 1e3], feasible=is_last)

    def warped(self, warp: Warp) -> Data:
        """Convert from the objective's units to a model's.

        Args:
            warp: The output warp.

        Returns:
            The data with its values, standard errors and residuals transformed.
        """
        y = warp.forward(self.y)
        residuals = self.residuals
        if residuals is not None:  # each keeps its direction, and its warped value becomes its length
            residuals = residuals * (y / np.maximum(np.sqrt(self.y), 1e-150))[:, None]
        return replace(self, y=y, stderr=self.stderr * warp.slope(self.y), residuals=residuals)


class Posterior(ABC):
    """A fitted surrogate: a distribution over objective functions, which are to be minimised.

    Values are in *model units*, which `warp.inverse` maps back to the objective's. A subclass implements `predict`,
    `draw` and `given`, and the other methods follow from those. A model of several metrics or of residuals overrides
    some, so that a strategy never asks which kind of posterior it has. The arguments are kept as attributes.

    Args:
        data: The data that it is conditioned on, in model units.
        warp: The map from the objective's units to model units.
        noise: The variance of a new observation about the true value, in model units.
        memory: JSON data, such as hyperparameters, that the next fit gets as `Data.warm_start`.
    """

    def __init__(self, data: Data, warp: Warp, noise: float = 0.0, memory: Memory | None = None) -> None:
        self.data = data
        self.warp = warp
        self.noise = noise  # the variance of a new observation about the true value
        self.memory = memory or {}

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """Predict the latent function, without observation noise.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            The mean and the variance in model units, each of shape (n,).
        """

    @abstractmethod
    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw sample paths: whole functions, which always give the same value at the same point.

        Args:
            count: The number of paths.
            rng: The random generator.

        Returns:
            A function from points of shape (n, d) to the paths' values in model units, shape (count, n).
        """

    @abstractmethod
    def given(self, data: Data) -> Posterior:
        """Condition the same model, with its hyperparameters and warp, on other data.

        Args:
            data: The data that replace the present ones, in model units.

        Returns:
            A new posterior.
        """

    def draw_apart(self, x: Array, rng: Rng) -> Array:
        """Draw independently from the marginal posterior at each point.

        Args:
            x: Points in the unit cube, shape (n, d).
            rng: The random generator.

        Returns:
            Values in model units, shape (n,).
        """
        mean, variance = self.predict(x)
        return rng.normal(mean, np.sqrt(variance))

    def believing(self, x: Array) -> Posterior:
        """Condition on fantasy values at pending points: a pessimistic kriging believer.

        The values are a little worse than predicted, which keeps a batch apart. Categorical parameters need less of
        that, because another choice is always a different experiment.

        Args:
            x: The pending points, shape (n, d).

        Returns:
            The posterior with those points added to its data.
        """
        if not len(x):
            return self
        mean, variance = self.predict(x)
        pessimism = (1 - share_of_choices(self.data.space)) / 2
        data = replace(
            self.data,
            x=np.vstack([self.data.x, x]),
            y=np.r_[self.data.y, mean + pessimism * np.sqrt(variance)],
            stderr=np.r_[self.data.stderr, np.zeros(len(x))],
            feasible=np.r_[self.data.feasible, np.ones(len(x), dtype=bool)],
        )
        return self.given(data)

    def with_incumbent(self, point: Array) -> Posterior:
        """Take the prediction at a point for the value to beat, and learn nothing from it.

        Args:
            point: The point, shape (1, d).

        Returns:
            A posterior with that point as its only feasible one.
        """
        return self.given(self.data.with_incumbent(point, self.predict(point)[0]))

    def variance_explained(self, point: Array, x: Array) -> Array:
        """Measure how much observations elsewhere would tell about one point.

        Args:
            point: The point of interest, shape (1, d).
            x: Where an observation might be made, shape (n, d).

        Returns:
            The share of the variance at `point` that each would remove, from 0 to 1, shape (n,).
        """
        data, means = self.data, self.predict(x)[0]
        common = {"stderr": np.r_[data.stderr, np.nan], "feasible": np.r_[data.feasible, True]}
        longer = (
            replace(data, x=np.vstack([data.x, at]), y=np.r_[data.y, mean], **common)
            for at, mean in zip(x, means, strict=True)
        )
        after = np.array([self.given(each).predict(point)[1][0] for each in longer])
        return np.clip(1 - after / self.predict(point)[1][0], 0, 1)

    def reinterpolated(self) -> Posterior:
        """Replace noisy data with the model's own predictions there, taken as exact.

        Returns:
            The same model, conditioned on those.
        """
        smoothed, _ = self.predict(self.data.x)
        return self.given(replace(self.data, y=smoothed, stderr=np.zeros_like(smoothed), noisy=False))

    def predict_values(self, x: Array) -> tuple[Array, Array]:
        """Predict in the objective's units, still signed to be minimised.

        Args:
            x: Points in the unit cube, shape (n, d).

        Returns:
            The median and half the central 68% interval, each of shape (n,). They are the mean and the standard
                deviation under a linear warp, and unlike those not dominated by the far tail under a logarithmic one.
        """
        mean, variance = self.predict(x)
        low, centre, high = self.warp.inverse(mean + np.outer([-1, 0, 1], np.sqrt(variance)))
        return centre, (high - low) / 2

    def improvement_score(self, std_factor: float = 1.0) -> Score:
        """Build the log expected improvement on the incumbent.

        Args:
            std_factor: A factor on the posterior standard deviation; above 1 it explores more.

        Returns:
            A function from points of shape (n, d) to scores of shape (n,).
        """
        best = self.data.y[self.data.best]
        return score_of_moments(self, lambda mean, std: log_expected_improvement(best - mean, std_factor * std))

    def noisy_improvement_score(self, risk_aversion: float) -> Score:
        """Build the log augmented expected improvement (Huang et al., 2006), which allows for observation noise.

        Args:
            risk_aversion: The value to beat is the least `mean + risk_aversion * std` over the feasible data.

        Returns:
            A function from points of shape (n, d) to scores of shape (n,).
        """
        mean, variance = self.predict(self.data.x[self.data.feasible])
        best = np.min(mean + risk_aversion * np.sqrt(variance))
        noise = math.sqrt(self.noise)

        def score(mean: Array, std: Array) -> Array:
            total = np.hypot(std, noise)
            discount = std**2 / (total * (total + noise))  # 1 - noise / total, without the cancellation
            return log_expected_improvement(best - mean, std) + np.log(discount)

        return score_of_moments(self, score)

    def expected_gain_at(self, point: Array) -> float | None:
        """Compute the expected improvement at one point, for stopping rules.

        Args:
            point: The point, shape (1, d).

        Returns:
            The improvement in the objective's units, or None if there is no incumbent.
        """
        mean, variance = self.predict(np.vstack([point, self.incumbent_points()[:1]]))
        best = mean[1:]
        gain = np.exp(log_expected_improvement(best - mean[:1], np.sqrt(variance[:1])))
        return float((self.warp.inverse(best) - self.warp.inverse(best - gain))[0])

    def incumbent_points(self) -> Array:
        """Choose the best few evaluated points, from which to maximise an acquisition function.

        Returns:
            Points of shape (k, d), the best first. That one is repeated, so that it gets half the starts.
        """
        data = self.data
        values = data.y if data.noisy is False else self.predict(data.x)[0]
        order = np.lexsort((values, ~data.feasible))
        if data.space.target_fidelity:  # a cheap trial can show a better place than any at the target
            order[1:] = np.argsort(self.predict(data.space.snap(data.x))[0])[: len(order) - 1]
        return data.x[np.r_[order[0], order[0], order[:4]]]

    def extra_candidates(self, starts: Array, scale: float = 1.0, constraint: Score | None = None) -> Array:
        """Suggest points from the model's structure that an acquisition maximiser would miss.

        Args:
            starts: Points to search from, the most promising first, shape (n, d).
            scale: About how far to go from them, in the unit cube.
            constraint: A function of points that the suggestions should keep at 0 or above.

        Returns:
            Points of shape (k, d), which may break the space's constraints. A plain model has none.
        """
        return np.empty((0, len(self.data.space)))


def score_of_moments(posterior: Posterior, formula: Callable[[Array, Array], Array]) -> Score:
    """Make a score from a formula of the posterior mean and standard deviation."""

    def score(x: Array) -> Array:
        mean, variance = posterior.predict(x)
        return formula(mean, np.sqrt(np.maximum(variance, 1e-24)))

    return score


@runtime_checkable
class ForBoTorch(Protocol):
    """The interface of a posterior that BoTorch's acquisition functions can use."""

    def inputs(self, x: Array) -> Array:
        """Map points to the BoTorch model's inputs."""

    def to_botorch(self, *, negate: bool = False) -> Any:
        """Return the posterior as a BoTorch model, in model units."""


class Surrogate(ABC):
    """The base of surrogate models. It holds settings, which fitting never changes. Implement `fit`."""

    @property
    def name(self) -> str:
        """The model's label in a trial's `origin`."""
        return type(self).__name__.lower()

    @abstractmethod
    def fit(self, data: Data) -> Posterior:
        """Fit the model.

        Args:
            data: Values to be minimised, in the objective's units.

        Returns:
            The posterior.
        """

    def fit_residuals(self, data: Data) -> Posterior:
        """Fit a composite objective, a sum of squares. Override this to model the residuals, which say far more.

        Args:
            data: The sums of squares, with their `residuals`.

        Returns:
            The posterior of the sum. By default it is that of `fit`, without the residuals.
        """
        return self.fit(replace(data, residuals=None))

    def for_prediction(self) -> Surrogate:
        """Choose the model for results and predictions.

        Returns:
            This one, without any shortcuts that suit only the search.
        """
        return self


def fit_one(surrogate: Surrogate, data: Data) -> Posterior:
    """Fit one objective or metric, by its residuals if it has any."""
    return surrogate.fit(data) if data.residuals is None else surrogate.fit_residuals(data)
