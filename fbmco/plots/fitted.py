"""A model of a result's trials, for plots."""

from __future__ import annotations

import numpy as np

import fbmco as fb
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array
from fbmco.errors import NoResult
from fbmco.plots.text import plain
from fbmco.results.predictions import levels_that_help, metric_history, with_model
from fbmco.state.study import Study
from fbmco.strategies.auto.models import GlobalModel
from fbmco.strategies.history import at_target_fidelity, build_history, without
from fbmco.surrogates import Data


class Observed:
    """One metric of a result's trials, by default its first objective. `history` is at the target fidelity."""

    def __init__(self, result: fb.Result, metric: str | None = None) -> None:
        study = Study.from_trials(result.space, result._goals, result.trials)
        measured, self.sign = metric_history(study, build_history(study, result.estimated or None), metric)
        self.is_discounted = np.isin(np.arange(len(measured)), list(result._discounted))
        self.values = self.sign * at_target_fidelity(measured).y  # the discounted ones too
        self.all_levels = without(measured, self.is_discounted)
        self.history = at_target_fidelity(self.all_levels)
        self.space = self.history.space
        self.label = plain(result._title(metric or study.goals.columns[0]))
        self.answer = self.history.x[result.number]


class Fitted(Observed):
    """A metric with the default strategy's global model, whichever strategy made the trials."""

    def __init__(self, result: fb.Result, metric: str | None = None) -> None:
        super().__init__(result, metric)
        if not self.all_levels.informative:
            raise NoResult("A model needs at least two different values. Run more trials.")
        model = Model(levels_that_help(self.all_levels).data(), self.sign)
        self.posterior, self.predict = model.posterior, model.predict


class Model:
    """The model from which an answer is estimated. `sign` gives its values back their direction."""

    def __init__(self, data: Data, sign: float) -> None:
        self._sign = sign
        with isolated_numerics():
            self.posterior, self._predictor = with_model(GlobalModel().for_prediction(), data, lambda *both: both)

    def predict(self, x: Array) -> Array:
        """Return the 2.5%, 50% and 97.5% quantiles, in the user's units and direction, (3, n)."""
        chunks, scores = np.array_split(x, len(x) // 4096 + 1), self._sign * np.array([-1.96, 0, 1.96])
        with isolated_numerics():
            if self.posterior.data.noisy:
                centre, spread = np.hstack(list(map(self._predictor, chunks)))
                return self._sign * (centre + np.outer(scores, spread))
            mean, variance = np.hstack(list(map(self.posterior.predict, chunks)))
        return self._sign * self.posterior.warp.inverse(mean + np.outer(scores, np.sqrt(variance)))
