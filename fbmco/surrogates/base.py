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
    """Values `y` (n,) to be minimised, at points `x` (n, d) of a space.

    `stderr` (n,) is each value's own error, NaN where unknown. `noisy` is None where it is unknown
    whether there is noise. `warm_start` is the `memory` of an earlier posterior, and only a hint.
    `feasible` (n,) is false for values that can be learned from, but not attained.
    With several goals `y` is a ranking by all the `metrics`. Each of those is then fitted as data of its own,
    whose `pivot` is the value at which an outcome constraint is decided (its threshold).
    Where the first objective is a sum of squares, `residuals` (n, length) are its terms.
    `resolution` is the distance from the best value within which no difference deserves more weight than another.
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
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            stderr=self.stderr[rows],
            feasible=self.feasible[rows],
            metrics=self.metrics and self.metrics.take(rows),
            residuals=None if self.residuals is None else self.residuals[rows],
        )

    def warped(self, warp: Warp) -> Data:
        y = warp.forward(self.y)
        residuals = self.residuals
        if residuals is not None:  # each keeps its direction, and its warped value becomes its length
            residuals = residuals * (y / np.maximum(np.sqrt(self.y), 1e-150))[:, None]
        return replace(self, y=y, stderr=self.stderr * warp.slope(self.y), residuals=residuals)


class Posterior(ABC):
    """A fitted model's distribution over objectives. All values are in model units, which `warp` maps back.

    A subclass implements `predict`, `draw` and `given`. The other methods follow from those. A model of several
    metrics or of residuals overrides some, so that a strategy never asks which kind of posterior it has.
    """

    def __init__(self, data: Data, warp: Warp, noise: float = 0.0, memory: Memory | None = None) -> None:
        self.data = data
        self.warp = warp
        self.noise = noise  # the variance of a new observation about the true value
        self.memory = memory or {}

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the latent value at each point, both (n,)."""

    @abstractmethod
    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw sample paths: whole functions, which always give the same value at the same point."""

    @abstractmethod
    def given(self, data: Data) -> Posterior:
        """Condition the same model, with its hyperparameters and warp, on other data in model units."""

    def draw_apart(self, x: Array, rng: Rng) -> Array:
        """Draw independently from the marginal posterior at each point, (n,)."""
        mean, variance = self.predict(x)
        return rng.normal(mean, np.sqrt(variance))

    def believing(self, x: Array) -> Posterior:
        """Condition on fantasy values at pending points `x`: a pessimistic kriging believer.

        The values are a little worse than predicted, which keeps a batch apart. Categorical parameters need less
        of that, because another choice is always a different experiment.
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

    def variance_explained(self, point: Array, x: Array) -> Array:
        """Return the share of the variance at a point (1, d) that an observation at each of `x` would remove."""
        data, means = self.data, self.predict(x)[0]
        common = {"stderr": np.r_[data.stderr, np.nan], "feasible": np.r_[data.feasible, True]}
        longer = (
            replace(data, x=np.vstack([data.x, at]), y=np.r_[data.y, mean], **common)
            for at, mean in zip(x, means, strict=True)
        )
        after = np.array([self.given(each).predict(point)[1][0] for each in longer])
        return np.clip(1 - after / self.predict(point)[1][0], 0, 1)

    def reinterpolated(self) -> Posterior:
        """Return the same model, conditioned on its own predictions at the data as if those were exact."""
        smoothed, _ = self.predict(self.data.x)
        return self.given(replace(self.data, y=smoothed, stderr=np.zeros_like(smoothed), noisy=False))

    def predict_values(self, x: Array) -> tuple[Array, Array]:
        """Return the centre and the spread of the posterior in the objective's units, both (n,).

        These are the median and half the central 68% interval: the mean and the standard deviation
        under a linear warp, and unlike those not dominated by the far tail under a logarithmic one.
        """
        mean, variance = self.predict(x)
        low, centre, high = self.warp.inverse(mean + np.outer([-1, 0, 1], np.sqrt(variance)))
        return centre, (high - low) / 2

    def improvement_score(self, std_factor: float = 1.0, margin: float = 0.0) -> Score:
        """Return the log expected improvement beyond a `margin`, with standard deviations times `std_factor`."""
        best = self.data.y[self.data.best] - margin
        return score_of_moments(self, lambda mean, std: log_expected_improvement(best - mean, std_factor * std))

    def noisy_improvement_score(self, risk_aversion: float) -> Score:
        """Return the log augmented expected improvement (Huang et al., 2006), which allows for observation noise."""
        mean, variance = self.predict(self.data.x[self.data.feasible])
        best = np.min(mean + risk_aversion * np.sqrt(variance))
        noise = math.sqrt(self.noise)

        def score(mean: Array, std: Array) -> Array:
            total = np.hypot(std, noise)
            discount = std**2 / (total * (total + noise))  # 1 - noise / total, without the cancellation
            return log_expected_improvement(best - mean, std) + np.log(discount)

        return score_of_moments(self, score)

    def expected_gain_at(self, point: Array) -> float | None:
        """Return the expected improvement at a point (1, d), in the objective's units, or None with no incumbent."""
        mean, variance = self.predict(np.vstack([point, self.incumbent_points()[:1]]))
        best = mean[1:]
        gain = np.exp(log_expected_improvement(best - mean[:1], np.sqrt(variance[:1])))
        return float((self.warp.inverse(best) - self.warp.inverse(best - gain))[0])

    def incumbent_points(self) -> Array:
        """Return the best few evaluated points, to search from. The first is repeated, so it gets half the starts."""
        data = self.data
        values = data.y if data.noisy is False else self.predict(data.x)[0]
        order = np.lexsort((values, ~data.feasible))
        if data.space.target_fidelity:  # a cheap trial can show a better place than any at the target
            order[1:] = np.argsort(self.predict(data.space.snap(data.x))[0])[: len(order) - 1]
        return data.x[np.r_[order[0], order[0], order[:4]]]

    def extra_candidates(self, starts: Array, scale: float = 1.0, constraint: Score | None = None) -> Array:
        """Return points (k, d) that the model's structure suggests, and an acquisition maximiser would miss.

        They lie at distances of the order of `scale` from `starts`, of which the first is the most promising, and
        should keep `constraint` at 0 or above. They may break the space's constraints. A plain model has none.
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
    """A model's settings, which fitting never changes."""

    @property
    def name(self) -> str:
        """The model's label in a trial's `origin`."""
        return type(self).__name__.lower()

    @abstractmethod
    def fit(self, data: Data) -> Posterior:
        """Fit the model to data in the objective's units, and return its posterior."""

    def fit_residuals(self, data: Data) -> Posterior:
        """Fit a composite objective, a sum of squares. A model of `data.residuals` can learn far more than `fit`."""
        return self.fit(replace(data, residuals=None))

    def for_prediction(self) -> Surrogate:
        """Return the model for results and predictions: this one, without shortcuts that suit only the search."""
        return self


def fit_one(surrogate: Surrogate, data: Data) -> Posterior:
    """Fit one objective or metric, by its residuals if it has any."""
    return surrogate.fit(data) if data.residuals is None else surrogate.fit_residuals(data)
