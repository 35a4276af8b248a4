"""The posterior of a calibration's params: their standard errors and correlations, where the trials allow any."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Rng
from fbmco.problem import Match
from fbmco.results.linearization import UNDETERMINED, UNIFORM_STD, Linearization, numeric_axes
from fbmco.results.measurement_errors import covariance_draws, covering_errors
from fbmco.results.parameter_posterior import ParameterPosterior
from fbmco.results.valley import along_valley
from fbmco.strategies import History
from fbmco.surrogates import Data
from fbmco.surrogates.gp.default_models import GlobalModel
from fbmco.surrogates.gp.residuals import ResidualPosterior

_MAX_DOUBT = 1.5  # a factor on a standard error
_MAX_SHORTFALL = 3.0  # in standard errors; beyond this a linear model cannot say where the least squares are
_RIVAL_SQUARES = 6.0  # a point within this of the answer's sum of squares is a twentieth as likely, or more
_RIVAL_DISTANCE = 8.0  # in standard errors, where a linear model would add at least 64 to the sum of squares
_RIVAL_STARTS = 8
_EXACT = 1e-7  # residuals as a share of the target, below which the target was itself simulated
_SIGNIFICANCE = 1e-3  # of a test that `scale` is the measurements' error


class CalibrationPosterior(ParameterPosterior):
    """The posterior of the params: uniform over the space, times exp(-sum of squares / 2).

    The residuals are first divided by their standard deviation at the best fit, unless that is what `scale` said.
    """

    def __init__(self, data: Data, row: int, matches: Mapping[str, Match]) -> None:
        assert data.residuals is not None
        self._row = row
        self._matches = matches
        self._numeric = numeric_axes(data.space, data.x[row])
        self._freedom = data.residuals.shape[1] - int(self._numeric.sum() - data.space.linear.equalities.sum())
        self._has_scale = any(match.has_scale for match in matches.values())
        size = sum(np.nansum((match.target / match.scale) ** 2) for match in matches.values()) or np.median(data.y)
        size *= len(matches) == 1  # several have been divided by their estimated scales already
        self._is_exact = not self._has_scale and data.y.min() < _EXACT**2 * size
        self._variance = 1.0
        is_off = special.chdtrc(max(self._freedom, 1), data.y.min()) < _SIGNIFICANCE
        if self._freedom > 0 and (is_off or not self._has_scale):
            self._variance = max(data.y.min() / self._freedom, 1e-30 * size) or 1.0
        super().__init__(_rescaled(data, self._variance))

    @classmethod
    def of(cls, history: History, answer: int, matches: Mapping[str, Match]) -> CalibrationPosterior | None:
        """Return the posterior, or None without matches or before there are two different results."""
        if history.residuals is None or not (own := history.each_metric()[0]).informative:
            return None
        data = replace(own.data(), feasible=np.empty(0, dtype=bool))
        is_fit = history.objectives == 1 and own.usable[answer]  # a trade-off is not the least squares
        return cls(data, int(own.usable[:answer].sum()) if is_fit else data.best, matches)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_model"}

    @cached_property
    def spread(self) -> dict[str, float]:
        """Each number's standard error; for choices, the chance that two samples differ."""
        if len(self.stderrs) == len(self._space):
            return dict(self.stderrs)
        return self._spreads(self._points, self._space.numbers(self._points)) | self.stderrs

    @cached_property
    def stderrs(self) -> dict[str, float]:
        """The standard errors of the answer's numbers. There are none if the measurements or the trials are too few."""
        if not (self._has_measurements and self._is_converged):
            return {}
        errors = self._slopes() * self._errors
        if self._has_rival or self._is_in_valley:
            numbers = self._space.numbers(np.vstack([self._data.x[self._row], self._points]))[:, self._numeric]
            errors = np.maximum(errors, np.quantile(np.abs(numbers[1:] - numbers[0]), 0.95, axis=0) / 1.96)
        return dict(zip(self._names, errors.tolist(), strict=True))

    @cached_property
    def correlations(self) -> dict[tuple[str, str], float]:
        """The correlation of each pair of the answer's numbers, the strongest first."""
        if not self.stderrs or self._has_rival:
            return {}
        stds = np.maximum(np.sqrt(np.diagonal(self._covariances, axis1=1, axis2=2)), 1e-150)
        matrix = np.clip(np.median(self._covariances / (stds[:, :, None] * stds[:, None, :]), axis=0), -1, 1)
        pairs = sorted(combinations(range(len(matrix)), 2), key=lambda pair: -abs(matrix[pair]))
        return {(self._names[i], self._names[j]): float(matrix[i, j]) for i, j in pairs}

    @property
    def remarks(self) -> list[str]:
        """Why there are no standard errors, or what is unusual about the fit, as sentences."""
        if self._freedom < 0:
            return ["There are more parameters than values to match, so other params may match as well."]
        if not self._has_measurements:
            unknown = "There are too few measurements to estimate their error. For each parameter's ±, give a scale."
            return [unknown] if self._numeric.any() else []
        if self._is_exact:
            return ["The fit is all but exact, so a ± says little. If the measurements have errors, give a scale."]
        if not (self._is_converged and (linear := self._linear)):
            return [
                "There is no ± yet, as the trials have not pinned down the least-squares fit. Run more of them, "
                "unless a limit or a step holds the answer back."
            ]
        remarks = []
        if loose := _quoted(np.array(self._names)[linear.stds > UNDETERMINED]):
            remarks.append(f"The data hardly determine {loose}: the ± is set by the bounds.")
        if held := _quoted(np.array(self._names)[np.abs(linear.centre[linear.free] - 0.5) > 0.5 - 1e-6]):
            remarks.append(f"The answer is at a bound of {held}. If it can go further, widen its range.")
        if self._has_rival:
            remarks.append(
                "Quite different params fit about as well, and the ± spans them. In Python, see result.q.modes."
            )
        if self._has_scale and self._variance > _MAX_DOUBT**2:
            ratio = math.sqrt(self._variance)
            remarks.append(f"The residuals are {ratio:,.1f} times as large as scale, and the ± follows them.")
        return remarks

    @property
    def _has_measurements(self) -> bool:
        return self._freedom >= (0 if self._has_scale else 1) and bool(self._numeric.any())

    @property
    def _is_converged(self) -> bool:
        linear = self._linear
        return bool(linear and linear.doubt <= _MAX_DOUBT and (self._is_exact or linear.shortfall <= _MAX_SHORTFALL))

    @property
    def _is_in_valley(self) -> bool:
        linear = self._linear
        return bool(linear and 0 < linear.determined.shape[1] < linear.directions.shape[1])

    @cached_property
    def _covariances(self) -> Array:
        """Draws of the free coordinates' covariance, as the residuals leave it uncertain."""
        linear = self._linear
        assert linear is not None
        influence = linear.covariance @ linear.jacobian.T
        residuals = linear.residuals - linear.jacobian @ (influence @ linear.residuals)
        undetermined = linear.covariance - influence @ influence.T
        with isolated_numerics():
            matches, unit = list(self._matches.values()), 1 / math.sqrt(self._variance)
            return undetermined + covariance_draws(matches, residuals, linear.jacobian, influence, unit)

    @cached_property
    def _errors(self) -> Array:
        """The free coordinates' errors: the measurements' doing, and how far the answer may be from their best fit."""
        assert self._linear is not None
        variances = np.diagonal(self._covariances, axis1=1, axis2=2) + np.mean(self._linear.steps**2, axis=0)
        return np.minimum(covering_errors(variances), UNIFORM_STD)

    def _chains(self, count: int, rng: Rng) -> Array:
        with isolated_numerics():
            x = along_valley(self._model, self._linear, count, rng) if self._linear and self._is_in_valley else None
        return super()._chains(count, rng) if x is None else x

    @cached_property
    def _names(self) -> list[str]:
        return [name for name, is_numeric in zip(self._space.names, self._numeric, strict=True) if is_numeric]

    def _slopes(self) -> Array:
        """Return the derivative of each of the answer's numbers by its coordinate."""
        numbers = self._space.numbers(self._data.x[[self._row]])[0]
        scales = zip(self._space.scales, numbers, strict=True)
        return np.array([np.ptp(scale.edges) * (number if scale.log else 1) for scale, number in scales])[self._numeric]

    @cached_property
    def _linear(self) -> Linearization | None:
        with isolated_numerics():
            return Linearization.at(self._data, self._row)

    @cached_property
    def _model(self) -> ResidualPosterior:
        with isolated_numerics():
            return GlobalModel().without_smoothing().fit_residuals(self._data)

    @cached_property
    def _has_rival(self) -> bool:
        """Whether a trial, or a minimum of the model, fits about as well as the answer and far outside its errors."""
        linear, data = self._linear, self._data
        if not (linear and self._is_converged):  # then the better fits are no other solution
            return False
        far = np.flatnonzero(linear.distances(data.x) > _RIVAL_DISTANCE)
        if not len(far):
            return False
        far = far[np.argsort(data.y[far])]
        starts = np.unique(np.geomspace(1, len(far), _RIVAL_STARTS).astype(int)) - 1  # the best may be one cluster
        with isolated_numerics():
            minima = self._model.extra_candidates(data.x[far[starts]])
            minima = minima[(linear.distances(minima) > _RIVAL_DISTANCE) & self._space.feasible(minima)]
            squares = np.r_[data.y[far], -2 * self._model.log_likelihood(minima) if len(minima) else []]
        return bool(squares.min() < data.y[self._row] + _RIVAL_SQUARES)

    @cached_property
    def _log_likelihood(self) -> Callable[[Array], Array]:
        """Follow the linearisation wherever the global model allows it.

        Alone, that model is unsure a little way along a narrow valley, and would cut the valley short there.
        """
        model, linear = self._model, self._linear
        if not linear:
            return model.log_likelihood
        # Correlated errors say less than their sum of squares claims.
        widening = np.max(self._errors / linear.stds) ** 2 if self._has_measurements and self._is_converged else 1.0
        return lambda x: model.log_likelihood(x, guess=-linear.squares(x) / 2) / widening


def _rescaled(data: Data, variance: float) -> Data:
    assert data.residuals is not None
    return replace(
        data, y=data.y / variance, stderr=data.stderr / variance, residuals=data.residuals / math.sqrt(variance)
    )


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
