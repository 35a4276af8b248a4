"""Predict the statistics of designs that no fresh draws have checked. Held-out trials decide the error bars."""

from __future__ import annotations

import math

import numpy as np

from fbmco._utils.types import Array
from fbmco.space import Space
from fbmco.surrogates import Posterior
from fbmco.uncertainty.design_posterior import statistics
from fbmco.uncertainty.joint_model import Outcome
from fbmco.uncertainty.scenarios import Scenarios

_SETS, _SCENARIOS, _ORACLES = 4, 512, 16  # each set of scenarios has its own oracles, so the spread has both errors
_FOLDS = 5


def predicted(outcome: Outcome, space: Space, designs: Array) -> tuple[Array, Array]:
    """Return the statistic at each design and its standard error. For a limit, that is its chance of being broken."""
    rng, values = np.random.default_rng(0), []
    for _ in range(_SETS):
        scenarios, oracles = (
            Scenarios.drawn(space, _SCENARIOS, outcome.statistic.tail, rng),
            outcome.draw(_ORACLES, rng),
        )
        if outcome.is_limit:
            values += [
                np.column_stack([(oracles(scenarios.points(x[None]))[:, 0] > 0) @ scenarios.weights for x in designs])
            ]
        else:
            values.append(statistics(outcome, oracles, scenarios, designs))
    every = np.vstack(values)
    return every.mean(axis=0), every.std(axis=0, ddof=1) * _overconfidence(outcome.parts[0])


def _overconfidence(posterior: Posterior) -> float:
    """Return how much larger the errors at held-out trials are than the model says, or 1 if they are smaller."""
    data, squares = posterior.data, [0.0]
    for fold in range(min(_FOLDS, len(data)) if len(data) > 2 else 0):
        is_out = np.arange(len(data)) % _FOLDS == fold
        mean, variance = posterior.given(data.take(~is_out)).predict(data.x[is_out])
        noise = np.where(np.isnan(data.stderr[is_out]), posterior.noise, data.stderr[is_out] ** 2)
        squares += ((data.y[is_out] - mean) ** 2 / (variance + noise + 1e-12)).tolist()
    return math.sqrt(max(float(np.mean(squares)), 1))
