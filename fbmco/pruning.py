"""Pruning by learning-curve extrapolation, learned from the study's other runs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fbmco._utils.types import Array, Mask
from fbmco.surrogates import Warp

_KNEE = 0.5  # of the logarithmic warp, in typical heights above the best
_PRIOR = np.array([0.0, 0.0, 1.0])  # a run gains as much in this doubling of its steps as in the last
_PRIOR_WEIGHT = 0.3  # in runs
_PRIOR_NOISE = 0.2  # in units of the spread of the runs' values; it fades fast, as smooth curves are very predictable
_QUANTILE = 0.15  # of the forecasts, which is the threshold for pruning
_MARGIN = 0.4  # by which a forecast must miss the threshold, in its standard deviations
_SELECTION_BIAS = 2.0  # errors are learned from runs that went on, and so understate those of runs that did not


class _Transition(NamedTuple):
    """A Bayesian linear regression of the change up to the next rung, on a run's level and its last change."""

    centre: float
    coefficients: Array
    covariance: Array
    noise: float


class Forecast:
    """A forecast of final losses. `table` (trials, rungs) has each trial's least loss so far, or NaN."""

    def __init__(self, table: Array) -> None:
        self._observed = ~np.isnan(table)
        self._last = np.where(self._observed, np.arange(table.shape[1]), -1).max(axis=1)
        latest = table[np.arange(len(table)), self._last][self._last >= 0]
        self._warp = Warp.fit(latest, _KNEE) if len(latest) else Warp()
        self._z = self._warp.forward(table)

    def ends(self) -> tuple[Array, Array]:
        """Predict each final loss, never below the best so far, and its standard error. NaN before any rung."""
        mean, std = np.full((2, len(self._z)), np.nan)
        for rung in np.unique(self._last[self._last >= 0]).tolist():
            rows = self._last == rung
            mean[rows], std[rows] = self._extrapolate(rung, rows)
        ends = self._warp.inverse(np.maximum(mean, np.nanmin(self._z, initial=np.inf)))
        return ends, _SELECTION_BIAS * std / self._warp.slope(ends)

    def should_prune(self, row: int) -> bool:
        """Return whether the trial's forecast is clearly worse than the best ones at the same rung."""
        rung = int(self._last[row])
        if rung < 0 or not self._is_predictive(rung):
            return False
        peers = self._observed[:, rung]
        mean, std = self._extrapolate(rung, peers)
        own = peers[:row].sum()
        return bool(mean[own] - _MARGIN * std[own] > np.quantile(mean, _QUANTILE))

    def _is_predictive(self, rung: int) -> bool:
        """Return whether, among complete runs, the loss at this rung correlates with the final loss."""
        early, final = self._z[self._observed[:, rung] & self._observed[:, -1]][:, [rung, -1]].T
        return len(early) > 1 and bool((early - early.mean()) @ (final - final.mean()) > 0)

    def _extrapolate(self, rung: int, rows: Mask) -> tuple[Array, Array]:
        """Propagate the warped loss from rung to rung, and return its final mean and standard deviation."""
        level = self._z[rows, rung]
        change = self._change(rung)[rows]
        covariance = np.zeros((len(level), 2, 2))  # of the level and the change
        for transition in self._transitions[rung:]:
            inputs = np.column_stack([np.ones(len(level)), level - transition.centre, change])
            _, by_level, by_change = transition.coefficients
            step = np.array([[1 + by_level, by_change], [by_level, by_change]])
            added = transition.noise + np.einsum("ij,jk,ik->i", inputs, transition.covariance, inputs)
            covariance = step @ covariance @ step.T + added[:, None, None]
            change = np.minimum(inputs @ transition.coefficients, 0)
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
        errors = (self._z[:, rung + 1] - level)[went_on] - inputs @ _PRIOR
        covariance = np.linalg.inv(inputs.T @ inputs + np.diag([0.01, *(_PRIOR_WEIGHT * spreads)]))
        shift = covariance @ inputs.T @ errors
        count = max(len(errors), 1)
        noise = float((_PRIOR_NOISE / count) ** 2 + errors @ (errors - inputs @ shift)) / count
        return _Transition(centre, _PRIOR + shift, noise * covariance, noise)
