"""A model of a result's trials, for plots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import fbmco as fb
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array
from fbmco.errors import NoResult
from fbmco.noise.model import training_rows
from fbmco.noise.variances import evenly
from fbmco.plots.scales import BrokenScale
from fbmco.plots.text import plain
from fbmco.plots.under_uncertainty import statistic_of
from fbmco.results.predictions import NoModel, levels_that_help, metric_history
from fbmco.state.study import Study
from fbmco.strategies.history import at_target_fidelity, build_history, without
from fbmco.surrogates import Data, GPPosterior, Posterior, Surrogate
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.gp.default_models import GlobalModel
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales
from fbmco.surrogates.gp.model import fit_gp

MAX_TRIALS = 1000  # that the model is conditioned on


class Observed:
    """One metric of a result's trials, by default its first objective. `history` is at the target fidelity."""

    def __init__(self, result: fb.Result, metric: str | None = None) -> None:
        study = Study.from_trials(result.space, result._goals, result.trials)
        measured, self.sign = metric_history(study, build_history(study, result.estimated or None), metric)
        self.is_discounted = np.isin(np.arange(len(measured)), list(result._discounted))
        self.is_forecast = np.array([trial.state == "stopped" for trial in result.trials])
        self.values = self.sign * at_target_fidelity(measured).y  # the discounted ones too
        self.all_levels = without(measured, self.is_discounted)
        self.history = at_target_fidelity(self.all_levels)
        self.space = self.history.space
        self.label = plain(result._title(metric or study.goals.columns[0]))
        self.answer = self.history.x[result.number]


class Fitted(Observed):
    """A metric with a model of it, whichever strategy made the trials. Under uncertainty it is a design's statistic."""

    def __init__(self, result: fb.Result, metric: str | None = None) -> None:
        super().__init__(result, metric)
        if not self.all_levels.informative:
            raise NoResult("A model needs at least two different values. Run more trials.")
        if result.space.is_uncertain:
            self.history, self.posterior, self.sign = statistic_of(result, metric)
            self.all_levels, self.space = self.history, self.history.space
            self.answer = self.history.x[result.number]
        else:
            self.posterior = fit(levels_that_help(self.all_levels).data())


def fit(data: Data) -> Posterior:
    """Fit the model that all plots show."""
    if data.residuals is None:  # a diverged run counts as a poor one, or it would decide what matters
        data = replace(data, y=np.minimum(data.y, BrokenScale(data.y).bulk[1]))
    with isolated_numerics():
        posterior, _, trouble = with_fallback(_RelevanceGP(), data, lambda fitted: fitted)
    if posterior is None:
        raise NoModel(f"No model could predict: {trouble}.")
    return posterior


def interval(posterior: Posterior, sign: float, x: Array) -> Array:
    """Return the 2.5%, 50% and 97.5% quantiles, in the user's units and direction, (3, n)."""
    chunks, scores = np.array_split(x, len(x) // 4096 + 1), sign * np.array([-1.96, 0, 1.96])
    with isolated_numerics():
        mean, variance = np.hstack(list(map(posterior.predict, chunks)))
    return sign * posterior.warp.inverse(mean + np.outer(scores, np.sqrt(variance)))


class _RelevanceGP(Surrogate):
    """A GP whose lengthscales are free to grow until a parameter has no effect.

    The search's model believes that every parameter matters, which keeps it exploring but invents effects.
    """

    def fit(self, data: Data) -> GPPosterior:
        training = replace(data.take(training_rows(data)), warm_start={})
        first = self._fit(training, 0.0)
        # The likelihood has several maxima, so it starts again with the parameters that seem weak switched off.
        is_weak = first.theta[:-1] > first.theta[:-1].min() + 1.5
        second = self._fit(training, 3.5 * is_weak) if is_weak.any() else first
        best = min(first, second, key=lambda fit: fit.memory["loss"])
        return best.given(data.take(evenly(len(data), MAX_TRIALS)).warped(best.warp))

    def fit_residuals(self, data: Data) -> Posterior:
        return GlobalModel().for_prediction().fit_residuals(data)

    def _fit(self, data: Data, log_stretch: Array | float) -> GPPosterior:
        metric = Lengthscales(data.space, 0.3)
        metric.start += log_stretch
        return fit_gp(data, Stationary(2.5, metric, metric_width=2.0), nugget=True, bend="log")
