"""The posterior of a calibration's params: their standard errors, correlations, and reasons to doubt those."""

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
from fbmco._utils.types import Array
from fbmco.problem import Match
from fbmco.results.linearization import Linearization, numeric_axes
from fbmco.results.parameter_posterior import ParameterPosterior
from fbmco.strategies import History
from fbmco.strategies.auto.models import GlobalModel
from fbmco.surrogates import Data
from fbmco.surrogates.gp.residuals import ResidualPosterior

_MAX_DOUBT = 1.5  # a factor on a standard error
_MAX_SHORTFALL = 0.75  # in standard errors
_UNDETERMINED = 0.2  # a standard error, as a share of the range
_RIVAL_SQUARES = 6.0  # a point within this of the answer's sum of squares is a twentieth as likely, or more
_RIVAL_DISTANCE = 8.0  # in standard errors, where a linear model would add at least 64 to the sum of squares
_RIVAL_STARTS = 8
_EXACT = 1e-7  # residuals as a share of the target, below which the target was itself simulated
_SIGNIFICANCE = 1e-3  # of a test that `scale` is the measurements' error
_MAX_SCATTER_RATIO = 3.0  # between matches that share one estimated error


class CalibrationPosterior(ParameterPosterior):
    """The posterior of the params: uniform over the space, times exp(-sum of squares / 2).

    If a match has no `scale`, the residuals are first divided by their standard deviation at the best fit.
    """

    def __init__(self, data: Data, row: int, matches: Mapping[str, Match]) -> None:
        assert data.residuals is not None
        self._row = row
        self._matches = matches
        self._numeric = numeric_axes(data.space, data.x[row])
        self._freedom = data.residuals.shape[1] - int(self._numeric.sum() - data.space.linear.equalities.sum())
        self._has_scale = all(match.has_scale for match in matches.values())
        size = sum(np.nansum((match.target / match.scale) ** 2) for match in matches.values()) or np.median(data.y)
        self._is_exact = not self._has_scale and data.y.min() < _EXACT**2 * size
        variance = 1.0
        if not self._has_scale and self._freedom > 0:
            variance = max(data.y.min() / self._freedom, 1e-30 * size) or 1.0
        residuals = data.residuals / math.sqrt(variance)
        super().__init__(replace(data, y=data.y / variance, stderr=data.stderr / variance, residuals=residuals))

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
        """The standard errors of the answer's numbers. There are none if the measurements are too few."""
        if self._freedom < (0 if self._has_scale else 1) or not self._numeric.any():
            return {}
        errors = np.zeros(len(self._names))
        if linear := self._linear:
            errors = self._slopes() * linear.stds
        if not linear or self._has_rival:
            errors = np.maximum(errors, self._space.numbers(self._points)[:, self._numeric].std(axis=0))
        return dict(zip(self._names, errors.tolist(), strict=True))

    @cached_property
    def correlations(self) -> dict[tuple[str, str], float]:
        """The correlation of each pair of the answer's numbers, the strongest first."""
        if not (self.stderrs and self._linear) or self._has_rival:
            return {}
        covariance = self._linear.covariance
        stds = np.maximum(np.sqrt(covariance.diagonal()), 1e-150)
        matrix = np.clip(covariance / np.outer(stds, stds), -1, 1)
        pairs = sorted(combinations(range(len(stds)), 2), key=lambda pair: -abs(matrix[pair]))
        return {(self._names[i], self._names[j]): float(matrix[i, j]) for i, j in pairs}

    @property
    def remarks(self) -> list[str]:
        """Reasons not to trust the standard errors, as sentences."""
        if self._freedom < 0:
            return ["There are more parameters than values to match, so other params may match as well."]
        if not self.stderrs:
            unknown = "There are too few measurements to estimate their error. For each parameter's ±, give a scale."
            return [unknown] if self._numeric.any() else []
        if self._is_exact:
            return ["The fit is all but exact, so the ± says little. If the measurements have errors, give a scale."]
        linear = self._linear
        remarks = []
        if not linear or linear.doubt > _MAX_DOUBT:
            remarks.append("The ± cannot be trusted yet: too few trials lie around the answer. Run more trials.")
        elif linear.shortfall > _MAX_SHORTFALL:
            remarks.append(
                "The ± cannot be trusted, as the answer is not yet the least-squares fit. Run more trials, "
                "unless a bound, a limit or a step holds it back."
            )
        if linear and (loose := _quoted(np.array(self._names)[linear.stds > _UNDETERMINED])):
            remarks.append(f"The data hardly determine {loose}: the ± is set by the bounds, and may be too small.")
        if linear and (held := _quoted(np.array(self._names)[np.abs(linear.centre[linear.free] - 0.5) > 0.5 - 1e-6])):
            remarks.append(f"The answer is at a bound of {held}, which the ± ignores.")
        if self._has_rival:
            remarks.append(
                "Quite different params fit about as well, so the ± is only a rough guide. In Python, see "
                "result.q.modes."
            )
        return remarks + self._remarks_on_scatter()

    def _remarks_on_scatter(self) -> list[str]:
        assert self._data.residuals is not None
        if self._has_scale:
            squares, freedom = float(self._data.y[self._row]), self._freedom
            if freedom < 1:
                return []
            ratio, chance = math.sqrt(squares / freedom), special.chdtrc(freedom, squares)
            if chance > _SIGNIFICANCE or ratio < _MAX_DOUBT:
                return []
            return [
                f"The residuals are {ratio:,.1f} times as large as scale, so the fit is poor or the ± is too small. "
                "Without a scale, the error is estimated from them."
            ]
        ends = np.cumsum([match.measured.sum() for match in self._matches.values()])
        parts = zip(self._matches, np.split(self._data.residuals[self._row], ends[:-1]), strict=True)
        scatters = {name: math.sqrt(np.mean(part**2)) for name, part in parts if len(part) >= 5}
        if scatters and max(scatters.values()) > _MAX_SCATTER_RATIO * min(scatters.values()):
            widest = max(scatters, key=scatters.__getitem__)
            return [f'"{widest}" scatters far more than another match, so the ± is unsure. Give each match its scale.']
        return []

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
        if not linear or linear.shortfall > _MAX_SHORTFALL:  # then the better fits are no other solution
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
        return lambda x: model.log_likelihood(x, guess=-linear.squares(x) / 2)


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
