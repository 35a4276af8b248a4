"""A GP whose noise varies from place to place and has heavy tails: a reading that others contradict is left out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Indices, Mask
from fbmco.noise.regression import Basis, Regression
from fbmco.noise.variances import Neighbourhoods, evenly, local_factors
from fbmco.space.sampling import keys
from fbmco.surrogates import Data, GPPosterior, Surrogate, features
from fbmco.surrogates.gp.likelihood import JITTER
from fbmco.surrogates.warp import typical_height

_MAX_TRAINING = 240  # readings from which the kernel is learned
_MAX_DOUBTED = 0.2  # of the readings; more are no exceptions
# In standard deviations. A blunder inflates the very fit that should show it, so a lower bar decides which readings to
# leave out of a new fit, and a higher one which of them that fit contradicts.
_DOUBTED, _CONTRADICTED = 3.0, 5.0
_DISTRUST = 2.0  # a factor on the model's own error, which it knows less well than the noise


@dataclass(frozen=True)
class NoiseModel:
    """A GP of all the readings but the `suspects`. `gp` was fitted to some, and gives the kernel and the warp."""

    data: Data
    gp: GPPosterior
    suspects: Mask
    regression: Regression
    noise: Array  # each reading's variance, in model units
    dof: Array  # the degrees of freedom of those estimates

    @classmethod
    def fit(cls, surrogate: Surrogate, data: Data, suspects: Mask | None = None) -> NoiseModel:
        gp = surrogate.fit(data.take(training_rows(data, suspects)))
        assert isinstance(gp, GPPosterior)
        return cls.of(gp, data, suspects)

    @classmethod
    def of(cls, gp: GPPosterior, data: Data, suspects: Mask | None = None) -> NoiseModel:
        """Condition a GP on all the readings, and re-estimate the noise from its residuals (MacKay, 1992)."""
        suspects = np.zeros(len(data), dtype=bool) if suspects is None else suspects
        within = np.maximum(data.y, gp.warp.low)  # beneath the warp's domain, its tangent continues it
        slopes = gp.warp.slope(within)
        y = gp.warp.forward(within) + (data.y - within) * slopes
        is_told = ~np.isnan(data.stderr)
        start = np.where(is_told, (data.stderr * slopes) ** 2, gp.nugget) + JITTER
        basis, near = Basis(gp, data.x), Neighbourhoods(data)
        regression = Regression(basis, y, np.where(suspects, np.inf, start))
        for _ in range(2):
            squares, freedom = ~suspects * regression.residuals**2 / start, ~suspects * regression.freedom
            factors, dof = local_factors(near, squares, freedom)
            noise = start * np.where(is_told, np.maximum(factors, 1), factors)
            regression = Regression(basis, y, np.where(suspects, np.inf, noise))
        return cls(data, gp, suspects, regression, noise, dof)

    @classmethod
    def screened(cls, surrogate: Surrogate, data: Data, suspects: Mask, fits: int) -> NoiseModel:
        """Find the suspects, starting from earlier ones, in at most so many `fits`."""
        model = cls.fit(surrogate, data, suspects)
        for _ in range(fits - 1):
            if not (model._doubted & ~model.suspects).any():
                break
            model = cls.fit(surrogate, data, model._doubted | (model.suspects & model._contradicted))
        while (cleared := model.suspects & ~model._contradicted).any():
            left = model.suspects & ~cleared
            regression = Regression(model.regression.basis, model.regression.y, np.where(left, np.inf, model.noise))
            model = replace(model, suspects=left, regression=regression)
        return model

    def predict_values(self, x: Array) -> Array:
        """Return the median and half the central 68% interval in the objective's units, (2, n)."""
        mean, variance = self.regression.predict(x)
        low, centre, high = self.gp.warp.inverse(mean + np.outer([-1, 0, 1], np.sqrt(variance)))
        return np.array([centre, (high - low) / 2])

    @cached_property
    def fitted(self) -> Array:
        """The model's value at each reading's point, in the objective's units."""
        return self.gp.warp.inverse(self.regression.y - self.regression.residuals)

    @property
    def stderr(self) -> Array:
        """The standard deviation of each reading's noise, in the objective's units."""
        at = np.where(np.isnan(self.data.stderr), self.fitted, self.data.y)
        return np.sqrt(self.noise) / self.gp.warp.slope(np.maximum(at, self.gp.warp.low))

    @cached_property
    def held_out_scores(self) -> Array:
        """How far each reading is from what the others predict, in standard deviations."""
        errors, variances = self.regression.held_out
        return errors / np.sqrt(variances + self.noise)

    @property
    def held_out_loss(self) -> float:
        """The negative log density of the readings as told, each predicted from the others, less a constant."""
        variances = (self.regression.held_out[1] + self.noise) / self._slopes**2
        return float(np.sum(self.held_out_scores**2 + np.log(variances)) / 2)

    @property
    def _slopes(self) -> Array:
        return self.gp.warp.slope(np.maximum(self.data.y, self.gp.warp.low))

    @cached_property
    def _doubted(self) -> Mask:
        scores = np.abs(self.held_out_scores)
        scores /= min(float(np.median(scores)) / special.ndtri(0.75), 1) or 1  # a scale that no blunder inflates
        return (scores > max(_DOUBTED, np.quantile(scores, 1 - _MAX_DOUBTED))) | stands_out(self.data.y)

    @cached_property
    def _contradicted(self) -> Mask:
        errors, variances = self.regression.held_out
        # A place may look quiet by chance, and readings may agree because they are rounded.
        rounding = np.diff(np.unique(self.data.y)).min() * self._slopes / 2
        noise = np.maximum(np.maximum(self.noise, np.median(self.noise)), rounding**2)
        return errors**2 > _CONTRADICTED**2 * (1 + 2 / self.dof) * (_DISTRUST**2 * variances + noise)

    @cached_property
    def confirmed(self) -> Mask:
        """The suspects that are real, but of a feature that is too sharp for the model.

        Most of their replicates are far nearer to them than the model is, or they lie beyond a cliff, as where
        training diverges.
        """
        y, errors = self.regression.y, self.regression.held_out[0]
        points = np.array(keys(self.data.x), dtype=object)
        confirmed = np.zeros(len(y), dtype=bool)
        for row in np.flatnonzero(self.suspects):
            gaps = np.abs(y[points == points[[row]]] - y[row])
            confirmed[row] = np.sum(gaps < abs(errors[row]) / 3) > max(len(gaps) / 2, 1)
            if len(gaps) == 1 and errors[row] > 0:
                worst = np.sort(np.delete(self.data.y, row))[-2:]
                is_on_plateau = np.all(np.abs(worst - self.data.y[row]) < _CONTRADICTED * np.median(self.stderr))
                confirmed[row] = is_on_plateau or _is_cliff(self.data, int(row), y > y[row] - errors[row] / 3)
        return confirmed


def _is_cliff(data: Data, row: int, is_as_poor: Mask) -> bool:
    """Return whether all readings beyond one are as poor: along some parameter, or straight on from the best."""
    offsets = features(data.space, data.x) - features(data.space, data.x[[row]])
    beyond = np.column_stack([offsets, -offsets, offsets @ -offsets[data.y.argmin()]]) >= 0
    return bool(np.any((beyond.sum(axis=0) > 1) & np.all(is_as_poor[:, None] | ~beyond, axis=0)))


def stands_out(y: Array) -> Mask:
    """Mark the best reading if it is further from the second than that is from a typical one. It bends any model."""
    best, second = np.partition(y, 1)[:2]
    return (y == best) & (second - best > typical_height(np.delete(y, y.argmin())) > 0)


def training_rows(data: Data, suspects: Mask | None = None, focus: Array | None = None) -> Indices:
    """Choose readings evenly in time, or more densely near a point. A choice by value would take the lucky ones."""
    rows = np.arange(len(data)) if suspects is None else np.flatnonzero(~suspects)
    if focus is None or len(rows) <= _MAX_TRAINING:
        return rows[evenly(len(rows), _MAX_TRAINING)]
    rows = rows[np.argsort(np.sum((data.x[rows] - focus) ** 2, axis=1), kind="stable")]
    ranks = np.linspace(0, 1, _MAX_TRAINING) ** 2 * (len(rows) - _MAX_TRAINING) + np.arange(_MAX_TRAINING)
    return np.sort(rows[ranks.astype(int)])
