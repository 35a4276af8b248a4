"""Pruning by learning-curve extrapolation, learned from the study's other runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.problem import Goals, LearningCurve, Steps
from fbmco.surrogates import Warp

_KNEE = 0.5  # of the logarithmic warp, in typical heights above the best
_PRIOR = np.array([0.0, 0.0, 1.0])  # a run gains as much in this doubling of its steps as in the last
_PRIOR_WEIGHT = 0.3  # in runs
_PRIOR_NOISE = 0.2  # in units of the spread of the runs' values; it fades fast, as smooth curves are very predictable
_QUANTILE = 0.15  # a run is pruned once more than this share of the others is forecast to beat it
_MARGIN = 0.4  # by which they must beat it, in standard deviations of its forecast
_CONSTRAINT_MARGIN = 1.0  # by which it must miss a bound; wider, as the best runs lie close to one
_SELECTION_BIAS = 2.0  # errors are learned from runs that went on, and so understate those of runs that did not
_SHORT_GAP = 3  # steps without a value, which no run is pruned for


def has_diverged(curve: LearningCurve, finished: Iterable[LearningCurve]) -> bool:
    """Return whether a run has had no value for twice as long as it, or any `finished` run, has ever had to wait.

    Until one has finished, a run must have had values at a quarter of all steps, as validations may thin out. One
    that has never had a value gets half a run at least, as a good agent's first episode is long.
    """
    if curve.gap <= max(_SHORT_GAP, 2 * curve.longest_gap + 1):
        return False
    count = curve.steps.count
    known = [each for each in finished if each.kept] + [curve] * (curve.steps_with_values >= count / 4)
    if not curve.steps_with_values:
        return curve.gap > max(2 * max((each.first_gap for each in known), default=count), count / 2)
    return curve.gap > 2 * max((each.longest_gap for each in known), default=count)


class Pruner:
    """The forecasts of all a study's metrics, and the decision that follows from them.

    `curves` are those of the trials that count, by row. `ends` (trials, columns) has the final losses of complete
    runs, and NaN elsewhere. With `keeps_best` a run is worth its best step so far, wherever it is stopped.
    """

    def __init__(
        self, steps: Steps, goals: Goals, curves: Mapping[int, LearningCurve], ends: Array, keeps_best: bool
    ) -> None:
        self._keeps_best = keeps_best
        self._goals = goals
        self._curves = curves
        table = np.full((len(ends), len(steps.rungs), len(goals.columns)), np.nan)
        table[:, -1] = ends
        for row, curve in curves.items():
            reached = min(len(curve.at_rungs), len(steps.rungs) - 1)
            table[row, :reached] = np.reshape(curve.at_rungs[:reached], (reached, len(goals.columns)))
            table[row, reached:] = ends[row]  # a run that ended early stays where it is
        is_monotone = keeps_best and bool(goals.objectives)
        self.forecasts = [Forecast(each.T, is_monotone and not column) for column, each in enumerate(table.T)]

    def reason_to_prune(self, row: int) -> str | None:
        """Judge a run at the last rung that it has reached. Return None if it is to go on."""
        if row not in self._curves:  # the search ignores it
            return None
        rung = len(self._curves[row].at_rungs) - 1
        objectives = self.forecasts[: len(self._goals.objectives)]
        holds_now = self._keeps_best and self._goals.hold(self._curves[row].latest)
        if not holds_now and self._ends_infeasible(rung, _CONSTRAINT_MARGIN)[row]:
            return "it was unlikely to end feasible"
        if not (objectives and all(forecast.is_predictive(rung) for forecast in objectives)):
            return None
        if np.isnan(self._curves[row].at_rungs[rung - 1][: len(objectives)]).any():  # its slope is not known yet
            return None
        optimistic = np.array([forecast.quantiles(rung, -_MARGIN)[row] for forecast in objectives])
        expected = np.column_stack([forecast.quantiles(rung, 0) for forecast in objectives])
        is_rival = ~np.isnan(expected).any(axis=1) & (~self._ends_infeasible(rung, 0) | self._has_feasible_step)
        is_rival[row] = False
        dominates = np.all(expected <= optimistic, axis=1) & np.any(expected < optimistic, axis=1)
        # To beat a run in every objective is rarer, so fewer rivals need do it.
        if np.sum(is_rival & dominates) <= _QUANTILE ** len(objectives) * is_rival.sum():
            return None
        return "it was unlikely to end best" if len(objectives) == 1 else "it was unlikely to end on the Pareto front"

    @property
    def _has_feasible_step(self) -> Mask:
        """The runs whose result is feasible already, whatever their later steps bring."""
        found = np.zeros(len(self.forecasts[0]), dtype=bool)
        found[[row for row, curve in self._curves.items() if self._goals.hold(curve.kept)]] = self._keeps_best
        return found

    def _ends_infeasible(self, rung: int, margin: float) -> Mask:
        """Return which runs are forecast to break a constraint by `margin` standard deviations."""
        breaks = np.zeros(len(self.forecasts[0]), dtype=bool)
        for name, forecast in zip(self._goals.columns, self.forecasts, strict=True):
            goal = self._goals[name]
            if goal.is_limited and forecast.is_predictive(rung):
                lower, upper = sorted(goal.sign * bound for bound in goal.bounds)
                breaks |= (forecast.quantiles(rung, -margin) > upper) | (forecast.quantiles(rung, margin) < lower)
        return breaks


class _Transition(NamedTuple):
    """A Bayesian linear regression of the change up to the next rung, on a run's level and its last change."""

    centre: float
    coefficients: Array
    covariance: Array
    noise: float


class Forecast:
    """A forecast of one metric's final losses. `table` (trials, rungs) has each trial's loss, or NaN.

    A `monotone` loss is the least so far, and can only fall.
    """

    def __init__(self, table: Array, monotone: bool = True) -> None:
        self._table = table
        self.monotone = monotone
        self._prior = _PRIOR if monotone else np.zeros(3)
        self._observed = ~np.isnan(table)
        self._last = np.where(self._observed, np.arange(table.shape[1]), -1).max(axis=1)
        latest = table[np.arange(len(table)), self._last][self._last >= 0]
        spanned = latest if len(latest) and latest.min() == np.nanmin(table) else table[self._observed]
        self._warp = Warp.fit(spanned, _KNEE) if len(spanned) else Warp()
        self._z = self._warp.forward(table)

    def __len__(self) -> int:
        return len(self._table)

    def ends(self) -> tuple[Array, Array]:
        """Predict each final loss, never below the best so far, and its standard error. NaN before any rung."""
        mean, std = np.full((2, len(self._z)), np.nan)
        for rung in np.unique(self._last[self._last >= 0]).tolist():
            rows = self._last == rung
            mean[rows], std[rows] = self._extrapolate(rung, rows)
        ends = self._warp.inverse(np.maximum(mean, np.nanmin(self._z, initial=np.inf)))
        return ends, _SELECTION_BIAS * std / self._warp.slope(ends)

    def quantiles(self, rung: int, deviations: float) -> Array:
        """Return each final loss as forecast from a rung, plus so many standard deviations. NaN if it is not there."""
        rows = self._observed[:, rung]
        if self._is_constant:
            return self._table[:, rung]
        mean, std = np.full((2, len(rows)), np.nan)
        mean[rows], std[rows] = self._extrapolate(rung, rows)
        return self._warp.inverse(mean + deviations * std)

    def is_predictive(self, rung: int) -> bool:
        """Return whether, among complete runs, the loss at this rung correlates with the final loss."""
        early, final = self._z[self._observed[:, rung] & self._observed[:, -1]][:, [rung, -1]].T
        is_correlated = len(early) > 1 and bool((early - early.mean()) @ (final - final.mean()) > 0)
        return is_correlated or self._is_constant

    @cached_property
    def _is_constant(self) -> bool:
        """Whether the metric, like a model's size, has never changed within a run, and one run is complete."""
        changes = np.diff(self._table, axis=1)
        return not self.monotone and bool(np.any(changes[:, -1:] == 0) and not np.any(np.abs(changes) > 0))

    def _extrapolate(self, rung: int, rows: Mask) -> tuple[Array, Array]:
        """Propagate the warped loss from rung to rung, and return its final mean and standard deviation."""
        level = self._z[rows, rung]
        change = self._change(rung)[rows]
        covariance = np.zeros((len(level), 2, 2))  # of the level and the change
        for transition in [] if self._is_constant else self._transitions[rung:]:
            inputs = np.column_stack([np.ones(len(level)), level - transition.centre, change])
            _, by_level, by_change = transition.coefficients
            step = np.array([[1 + by_level, by_change], [by_level, by_change]])
            added = transition.noise + np.einsum("ij,jk,ik->i", inputs, transition.covariance, inputs)
            covariance = step @ covariance @ step.T + added[:, None, None]
            change = np.minimum(inputs @ transition.coefficients, 0 if self.monotone else np.inf)
            level = level + change
        return level, np.sqrt(covariance[:, 0, 0])

    def _change(self, rung: int) -> Array:
        return np.nan_to_num(self._z[:, rung] - self._z[:, max(rung - 1, 0)])

    @cached_property
    def _transitions(self) -> list[_Transition]:
        return [self._fit_transition(rung) for rung in range(self._z.shape[1] - 1)]

    def _fit_transition(self, rung: int) -> _Transition:
        reached = self._observed[:, rung]
        went_on = reached & self._observed[:, rung + 1]
        level = self._z[:, rung]
        centre = float(level[went_on].mean()) if went_on.any() else 0.0
        inputs = np.column_stack([np.ones(len(level)), level - centre, self._change(rung)])
        spreads = inputs[reached, 1:].var(axis=0) + 1e-6 if reached.any() else np.ones(2)
        inputs = inputs[went_on]
        errors = (self._z[:, rung + 1] - level)[went_on] - inputs @ self._prior
        covariance = np.linalg.inv(inputs.T @ inputs + np.diag([0.01, *(_PRIOR_WEIGHT * spreads)]))
        shift = covariance @ inputs.T @ errors
        count = max(len(errors), 1)
        noise = float((_PRIOR_NOISE / count) ** 2 + errors @ (errors - inputs @ shift)) / count
        return _Transition(centre, self._prior + shift, noise * covariance, noise)
