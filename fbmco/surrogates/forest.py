"""The random forest surrogate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fbmco._utils.checks import check_count, check_option
from fbmco._utils.global_state import isolated_imports
from fbmco._utils.types import Array, Indices, Rng
from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Data, Oracles, Posterior, Surrogate
from fbmco.surrogates.features import features
from fbmco.surrogates.warp import Warp

_MIN_VARIANCE = 1e-8


@dataclass(frozen=True, kw_only=True)
class Forest(Surrogate):
    """A random forest surrogate, by default of extra trees. The trees' disagreement is the uncertainty.

    Args:
        trees: The number of regression trees, at least 2.
        bootstrap: Whether each tree gets a bootstrap resample of the data.
        random_splits: Whether thresholds are drawn at random, as in extra trees. That smooths the mean, and makes it
            uncertain between the points.
        variance: "total", by the law of total variance over trees and leaves, or "jackknife", the infinitesimal
            jackknife of Wager, Hastie and Efron (2014), which needs `bootstrap`.
        warp: Whether to apply a logarithmic `Warp` to the values.

    Raises:
        InvalidValue: If `trees` or `variance` is invalid, or the jackknife lacks `bootstrap`.
    """

    trees: int = 48
    bootstrap: bool = False
    random_splits: bool = True
    variance: Literal["total", "jackknife"] = "total"
    warp: bool = True

    def __post_init__(self) -> None:
        check_count("trees", self.trees, least=2)
        check_option("variance", self.variance, ["total", "jackknife"])
        if self.variance == "jackknife" and not self.bootstrap:
            raise InvalidValue("The jackknife compares bootstrap samples. Add bootstrap=True.")

    def fit(self, data: Data) -> ForestPosterior:
        warp = Warp.fit(data.y, knee=1.0 if self.warp else np.inf)
        return ForestPosterior(data.warped(warp), warp, self)


class ForestPosterior(Posterior):
    """A mixture with one normal for each tree: the mean and the variance of the point's leaf."""

    def __init__(self, data: Data, warp: Warp, settings: Forest) -> None:
        with isolated_imports():
            from sklearn.tree import DecisionTreeRegressor

        # The trees are seeded by the size of the data: repeatable, but new after every trial.
        rng = np.random.default_rng(len(data))
        count = len(data)
        random_state = np.random.RandomState(count)  # scikit-learn takes no Generator
        self._settings = settings
        self._sample_counts = np.ones((settings.trees, count))
        if settings.bootstrap:
            self._sample_counts = rng.multinomial(count, np.full(count, 1 / count), settings.trees).astype(float)
        x = np.ascontiguousarray(features(data.space, data.x), dtype=np.float32)
        # Single trees, because the ensemble classes spend most of a small fit on bookkeeping.
        self._trees = [
            DecisionTreeRegressor(
                splitter="random" if settings.random_splits else "best",
                max_features=max(1, round(x.shape[1] * 5 / 6)),
                min_samples_leaf=3 if data.noisy else 1,
                random_state=random_state,
            )
            .fit(x, np.ascontiguousarray(data.y), sample_weight=counts, check_input=False)
            .tree_
            for counts in self._sample_counts
        ]
        self._offsets = np.cumsum([0] + [tree.node_count for tree in self._trees[:-1]])[:, None]
        self._means = np.concatenate([tree.value.ravel() for tree in self._trees])
        self._variances = np.maximum(np.concatenate([tree.impurity for tree in self._trees]), 0)
        super().__init__(data, warp)
        self.noise = float(np.median(self._variances[self._leaves(data.x)].mean(axis=0)))

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, _, variance = self._moments(self._leaves(x))
        return mean, variance

    def draw(self, count: int, rng: Rng) -> Oracles:
        """Draw a tree and a value for each of its leaves, scaled to the chosen variance."""
        trees = rng.integers(len(self._trees), size=count)
        normals = rng.standard_normal((count, max(tree.node_count for tree in self._trees)))

        def oracles(x: Array) -> Array:
            leaves = self._leaves(x)
            mean, total, variance = self._moments(leaves)
            own = leaves[trees]
            normal = np.take_along_axis(normals, own - self._offsets[trees], axis=1)
            values = self._means[own] + np.sqrt(self._variances[own]) * normal
            return mean + (values - mean) * np.sqrt(variance / total)

        return oracles

    def given(self, data: Data) -> ForestPosterior:
        return ForestPosterior(data, self.warp, self._settings)

    def _leaves(self, x: Array) -> Indices:
        """Return each point's leaf in each tree, as an index into all trees' nodes, (trees, n)."""
        inputs = np.ascontiguousarray(features(self.data.space, x), dtype=np.float32)
        return np.array([tree.apply(inputs) for tree in self._trees]) + self._offsets

    def _moments(self, leaves: Indices) -> tuple[Array, Array, Array]:
        """Return the mean, the total variance and the chosen variance."""
        means = self._means[leaves]
        mean = means.mean(axis=0)
        between = means.var(axis=0)
        total = between + self._variances[leaves].mean(axis=0) + _MIN_VARIANCE
        if self._settings.variance == "total":
            return mean, total, total
        trees, count = self._sample_counts.shape
        covariances = (self._sample_counts - self._sample_counts.mean(axis=0)).T @ (means - mean) / trees
        unbiased = np.sum(covariances**2, axis=0) - count * between / trees
        # The correction for few trees can overshoot; the mean is never more precise than its own Monte Carlo error.
        return mean, total, np.maximum(unbiased, between / trees) + _MIN_VARIANCE
