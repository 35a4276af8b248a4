"""A multi-output model for several objectives and outcome constraints: one independent surrogate a metric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from fbmco._utils.types import Array, Mask, Rng
from fbmco.problem import MetricTable
from fbmco.problem.pareto import Boxes, floors, reference_point, undominated_region
from fbmco.surrogates.base import Data, Oracles, Posterior, Score, Surrogate, fit_one
from fbmco.surrogates.extra_candidates import constrained_minima
from fbmco.surrogates.features import features
from fbmco.surrogates.hypervolume import HypervolumeImprovement
from fbmco.surrogates.normal import log_expected_improvement, log_probability_between
from fbmco.surrogates.warp import Warp

_DRAWS = 16  # behind each predicted merit
_EXTEND_EVERY = 3  # proposals


def fit_outputs(surrogate: Surrogate, data: Data) -> MultiOutputPosterior:
    """Fit a model to each metric that has varied. At least one must have."""
    assert data.metrics is not None
    table = data.metrics.with_continuity_correction()
    varies = np.array([len(np.unique(column[~np.isnan(column)])) > 1 for column in table.values.T])
    lower, upper = table.lower[varies], table.upper[varies]
    objectives = int(varies[: table.objectives].sum())
    table = MetricTable(table.values[:, varies], table.stderr[:, varies], data.feasible, lower, upper, objectives)
    data = data if varies[0] else replace(data, residuals=None)
    hints = data.warm_start.get("metrics", [])
    hints = hints if len(hints) == varies.sum() else [{}] * varies.sum()
    parts = [
        fit_one(surrogate, replace(column_of(data, table, place), warm_start=hint, column=column))
        for place, (hint, column) in enumerate(zip(hints, np.flatnonzero(varies).tolist(), strict=True))
    ]
    if data.noisy:
        predicted = np.column_stack([part.predict_values(data.x)[0] for part in parts])
        table = replace(table, values=np.where(np.isnan(table.values), np.nan, predicted))
    return MultiOutputPosterior(parts, replace(data, metrics=table))


def column_of(data: Data, table: MetricTable, column: int) -> Data:
    """Return one metric's data. Only the incumbent is marked feasible, as large data are subsampled around it."""
    known = ~np.isnan(table.values[:, column])
    bounds = [bound for bound in (table.lower[column], table.upper[column]) if np.isfinite(bound)]
    # Hypervolume counts a gain the same anywhere along the Pareto front, so only values behind it may be compressed.
    front = table.values[table.front, column] if column < table.objectives else ()
    return Data(
        data.space,
        data.x[known],
        table.values[known, column],
        table.stderr[known, column],
        data.noisy,
        feasible=(np.arange(len(data)) == data.best)[known],
        pivot=float(np.mean(bounds)) if column >= table.objectives else None,
        residuals=None if column or data.residuals is None else data.residuals[known],
        resolution=float(np.ptp(front)) if len(front) else 0.0,
        is_for_batch=data.is_for_batch,
    )


class MultiOutputPosterior(Posterior):
    """Independent `parts`, one for each column of `table`, scalarised into a posterior of a point's merit.

    Feasible points come first: by their value, or with several objectives by the hypervolume that they add.
    The others follow by their violation. `table` is in the metrics' own units, and `bounds` in the parts'.
    """

    def __init__(self, parts: Sequence[Posterior], data: Data, is_composite: bool = False) -> None:
        assert data.metrics is not None
        self._is_composite = is_composite or data.residuals is not None
        self.parts = parts
        self.table = table = data.metrics
        self.bounds = np.array([self._in_model_units(bound) for bound in (table.lower, table.upper)])
        self.front = table.values[table.front, : table.objectives]
        # The worst merit of a feasible point.
        self._ceiling = float(parts[0].data.y.max()) if table.objectives == 1 else 1.0
        merit_data = replace(data, y=self._merits_of_trials(), stderr=np.empty(0), feasible=table.eligible)
        super().__init__(merit_data, Warp(), memory={"metrics": [part.memory for part in parts]})

    def moments(self, x: Array) -> tuple[Array, Array]:
        """Return each part's mean and standard deviation, both (n, columns)."""
        mean, variance = np.array([part.predict(x) for part in self.parts]).transpose(1, 2, 0)
        return mean, np.sqrt(np.maximum(variance, 1e-24))

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, std = self.moments(x)
        normals = np.random.default_rng(0).standard_normal((_DRAWS // 2, 1, len(self.parts)))
        merits = np.array([self._merits(mean + std * each) for each in (*normals, *-normals)])
        return merits.mean(axis=0), merits.var(axis=0)

    def draw(self, count: int, rng: Rng) -> Oracles:
        oracles = [part.draw(count, rng) for part in self.parts]
        return lambda x: np.array(list(map(self._merits, np.stack([oracle(x) for oracle in oracles], axis=2))))

    def draw_apart(self, x: Array, rng: Rng) -> Array:
        return self._merits(rng.normal(*self.moments(x)))

    def given(self, data: Data) -> MultiOutputPosterior:
        assert data.metrics is not None
        columns = (column_of(data, data.metrics, j).warped(part.warp) for j, part in enumerate(self.parts))
        return MultiOutputPosterior([part.given(own) for part, own in zip(self.parts, columns, strict=True)], data)

    def variance_explained(self, point: Array, x: Array) -> Array:
        return np.mean([part.variance_explained(point, x) for part in self.parts], axis=0)

    def reinterpolated(self) -> MultiOutputPosterior:
        return MultiOutputPosterior([part.reinterpolated() for part in self.parts], self.data)

    def believing(self, x: Array) -> MultiOutputPosterior:
        """Condition on fantasies at `x`. They join the Pareto front too, so that a batch spreads along it."""
        if not len(x):
            return self
        return self._with_predictions([part.believing(x) for part in self.parts], x, self.table.allowed)

    def with_incumbent(self, point: Array) -> MultiOutputPosterior:
        parts = [part.with_incumbent(point) for part in self.parts]
        return self._with_predictions(parts, point, np.zeros_like(self.table.allowed))

    def _with_predictions(self, parts: Sequence[Posterior], x: Array, allowed: Mask) -> MultiOutputPosterior:
        table = replace(
            self.table,
            values=np.vstack([self.table.values, np.column_stack([part.predict_values(x)[0] for part in parts])]),
            stderr=np.pad(self.table.stderr, [(0, len(x)), (0, 0)]),
            allowed=np.r_[allowed, np.ones(len(x), dtype=bool)],
        )
        data = Data(self.data.space, np.vstack([self.data.x, x]), table.merit, noisy=self.data.noisy, metrics=table)
        return MultiOutputPosterior(parts, data, self._is_composite)

    def improvement_score(self, std_factor: float = 1.0) -> Score:
        """Constrained log expected improvement (Gardner et al., 2014), in hypervolume if there are several objectives.

        While nothing is feasible, it is the probability of feasibility alone. With no objective, the improvement is
        the distance from the trials.
        """
        constrained, count, space = self.table.limited, self.table.objectives, self.data.space
        lower, upper = self.bounds[:, constrained]
        has_front = len(self.front) > 0
        warps = [part.warp for part in self.parts[:count]]
        volume = HypervolumeImprovement(self.boxes, warps) if has_front and count > 1 else None
        best = self.data.y[self.data.best]

        def score(x: Array) -> Array:
            mean, std = self.moments(x)
            total = log_probability_between(lower, upper, mean[:, constrained], std[:, constrained]).sum(axis=1)
            if not has_front:
                return total
            if volume:
                return total + volume(mean[:, :count], std_factor * std[:, :count])
            if count:
                return total + log_expected_improvement(best - mean[:, 0], std_factor * std[:, 0])
            return total + np.log(cdist(features(space, x), features(space, self.data.x)).min(axis=1) + 1e-12)

        return score

    def noisy_improvement_score(self, risk_aversion: float) -> Score:
        """Return the noise-free score, because under noise the Pareto front is already the predicted one."""
        return self.improvement_score()

    def expected_gain_at(self, point: Array) -> float | None:
        if self.table.objectives != 1 or not len(self.front):
            return None
        best = self.data.y[[self.data.best]]
        inverse = self.parts[0].warp.inverse
        return float((inverse(best) - inverse(best - np.exp(self.improvement_score()(point))))[0])

    def incumbent_points(self) -> Array:
        """Return the whole Pareto front, or the best few trials while it is small."""
        order = np.argsort(self.data.y, kind="stable")
        return self.data.x[self.table.front if len(self.front) > 3 else np.r_[order[0], order[0], order[:4]]]

    def extra_candidates(self, starts: Array, scale: float = 1.0, constraint: Score | None = None) -> Array:
        """Return the best predicted points just inside the outcome constraints."""
        if self.table.objectives != 1 or not self.table.limited.any():
            return super().extra_candidates(starts)
        lower, upper = self.bounds
        is_bound = np.isfinite(np.r_[upper, lower])

        def value_and_slacks(x: Array, margin: float) -> Array:
            mean, std = self.moments(x)
            slacks = np.hstack([upper - mean - margin * std, mean - margin * std - lower])[:, is_bound]
            return np.column_stack([mean[:, 0], slacks, *([constraint(x)] if constraint else [])])

        starts = starts if self._is_composite else starts[:1]
        return np.vstack([constrained_minima(value_and_slacks, self.data.space, start, scale) for start in starts])

    @cached_property
    def boxes(self) -> Boxes:
        """The box decomposition of the region that the Pareto front, which must not be empty, does not dominate.

        No reference point is given, so proposals alternate between extending the front and filling it in.
        Only the former look below a value that seems to be an objective's floor, and not if that is 0.
        """
        points = self.table.values[:, : self.table.objectives]
        rng = np.random.default_rng(len(points))  # so that every use of one posterior sees the same region
        extends = len(points) % _EXTEND_EVERY == 0
        boxes = undominated_region(self.front, reference_point(self.front, points, 1.0 if extends else 0.1), rng)
        floor = floors(points[self.table.eligible])
        if extends:
            floor[np.abs(floor) > 1e-9 * np.ptp(self.front, axis=0)] = -np.inf
        return boxes if len(self.front) == 1 else boxes.above(floor)

    def _in_model_units(self, values: Array) -> Array:
        columns = []
        for part, column in zip(self.parts, np.moveaxis(values, -1, 0), strict=True):
            finite = np.isfinite(column)  # infinite bounds and missing values stay so
            columns.append(np.where(finite, part.warp.forward(np.where(finite, column, part.warp.low)), column))
        return np.stack(columns, axis=-1)

    def _merits_of_trials(self) -> Array:
        table = self.table
        if table.objectives > 1:  # a member of the front adds nothing, and the others are dominated
            return np.where(np.isin(np.arange(len(table.values)), table.front), 0.0, 1 + table.merit)
        merits = self._merits(self._in_model_units(table.values))
        return np.where(table.eligible, merits, np.fmax(merits, self._ceiling + np.isnan(merits)))

    def _merits(self, z: Array) -> Array:
        """Scalarise metrics (n, columns) that are in model units."""
        violation = np.maximum(np.maximum(z - self.bounds[1], self.bounds[0] - z), 0).sum(axis=1)
        return np.where(violation == 0, self._if_feasible(z), self._ceiling + violation)

    def _if_feasible(self, z: Array) -> Array:
        count = self.table.objectives
        if count == 1:
            return np.minimum(z[:, 0], self._ceiling)
        if not (count and len(self.front)):
            return np.zeros(len(z))
        points = np.column_stack(
            [part.warp.inverse(column) for part, column in zip(self.parts, z.T[:count], strict=False)]
        )
        sides = self.boxes.upper.max(axis=0) - self.front.min(axis=0)
        sides = np.where(sides > 0, sides, 1.0)
        # How deep a point lies behind the front orders those that add nothing.
        depth = np.maximum(((points[:, None] - self.boxes.upper) / sides).max(axis=2).min(axis=1), 0)
        return depth / (1 + depth) - self.boxes.gain(points) / sides.prod()
