"""A model of a result's trials, for plots."""

from __future__ import annotations

import numpy as np

import fbmco as fb
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array
from fbmco.errors import FbmcoError, NoResult
from fbmco.plots.text import plain
from fbmco.results.building import metric_history
from fbmco.state.study import Study
from fbmco.strategies.auto.models import GlobalModel
from fbmco.strategies.history import at_target_fidelity
from fbmco.surrogates import Data, Posterior
from fbmco.surrogates.fitting import with_fallback


class Observed:
    """One metric of a result's trials, by default its first objective. `history` is at the target fidelity."""

    def __init__(self, result: fb.Result, metric: str | None = None) -> None:
        study = Study.from_trials(result.space, result._goals, result.trials)
        self.all_levels, self.sign = metric_history(study, metric)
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
        self.posterior = fit(self.all_levels.data())

    def predict(self, x: Array, posterior: Posterior | None = None) -> Array:
        """Return the posterior's 2.5%, 50% and 97.5% quantiles, in the user's units and direction, (3, n)."""
        posterior = posterior or self.posterior
        with isolated_numerics():
            mean, variance = np.hstack([posterior.predict(chunk) for chunk in np.array_split(x, len(x) // 4096 + 1)])
        quantiles = mean + np.outer([-1.96, 0, 1.96], np.sqrt(variance)) * self.sign
        return self.sign * posterior.warp.inverse(quantiles)


def fit(data: Data) -> Posterior:
    with isolated_numerics():
        posterior, _, trouble = with_fallback(GlobalModel().for_prediction(), data, lambda fitted: fitted)
    if posterior is None:
        raise FbmcoError(f"No model could be fitted: {trouble}.")
    return posterior
