"""Choose the scenario in which to try a design, and the design to recommend."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.problem import MetricTable
from fbmco.space import Candidates, Space
from fbmco.surrogates.extra_candidates import constrained_minimum
from fbmco.uncertainty.joint_model import Outcome
from fbmco.uncertainty.scenarios import Scenarios

_ORACLES = 128
_MARGIN = 1.0  # in standard deviations of the model, by which a recommended design keeps within a limit
_SPARE = 0.05  # of the chance with which a limit may be broken, for the error of a finite set of scenarios
_POLISH_RADIUS = 0.1


def most_informative(outcomes: Sequence[Outcome], scenarios: Scenarios, design: Array, answer: Array, rng: Rng) -> int:
    """Find the scenario whose value at a design says most of how it compares with the answer, or of a limit."""
    points, scores = scenarios.points(np.array([design, answer])), np.zeros(len(scenarios))
    evaluable = scenarios.evaluable(design)
    for outcome in outcomes:
        oracles = outcome.draw(_ORACLES, rng)
        values = oracles(points)
        own, others = outcome.statistic(values, scenarios.weights).T
        if scenarios.space.scattered:
            values = oracles(evaluable[None])
        readings = _standardised(outcome.warp.forward(values[:, 0]))
        if outcome.is_limit:
            doubt = 4 * np.mean(own > 0) * np.mean(own <= 0)
            scores += (1 + doubt) * (_standardised(own) @ readings) ** 2
        else:
            targets = np.array([_standardised(own), _standardised(own - others)])
            scores += np.mean((targets @ readings) ** 2, axis=0) / len(outcomes)
    return int(scores.argmax())


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return centred / (np.linalg.norm(centred, axis=0) + 1e-300)


def judged(outcomes: Sequence[Outcome], scenarios: Scenarios, designs: Array) -> MetricTable:
    """Tabulate the statistics of the model's predictive distribution, with each limit's on the safe side."""
    values = np.empty((len(designs), len(outcomes)))
    normals = np.random.default_rng(0).standard_normal((2, len(scenarios) // 2)).repeat(2, axis=1)
    normals[:, 1::2] *= -1
    for row, design in enumerate(designs):
        points = scenarios.points(design[None])[0]
        for column, outcome in enumerate(outcomes):
            mean, std = outcome.moments(points)
            if outcome.is_limit:
                noise = np.sqrt(outcome.noise)
                mean, margin = mean + noise * normals[: len(mean)], _MARGIN * np.sqrt(np.maximum(std**2 - noise**2, 0))
                worst = np.maximum(outcome.of(mean + margin), outcome.of(mean - margin))
                stricter = type(outcome.statistic).quantile(1 - (1 - _SPARE) * outcome.allowed_chance)
                values[row, column] = stricter(worst, scenarios.weights)
            else:
                both = np.array([outcome.of(mean + sign * std * normals[:1]) for sign in (-1, 1)])
                values[row, column] = outcome.statistic(both.ravel(), np.tile(scenarios.weights / 2, 2))
    is_limit, every = np.array([outcome.is_limit for outcome in outcomes]), np.ones(len(designs), dtype=bool)
    lower, upper = np.full(len(outcomes), -np.inf), np.where(is_limit, 0.0, np.inf)
    return MetricTable(values, values * np.nan, every, lower, upper, int(np.sum(~is_limit)))


def polished(outcomes: Sequence[Outcome], scenarios: Scenarios, space: Space, starts: Array) -> Array:
    """Return the best of some designs, (1, d), after following the model of a single objective downhill from it."""
    table = judged(outcomes, scenarios, starts)
    best = starts[[table.merit.argmin()]]
    if table.objectives != 1 or isinstance(space, Candidates):
        return best

    def value_and_slacks(x: Array) -> Array:
        values = judged(outcomes, scenarios, space.snap(x) if space.linear.equalities.any() else x).values
        return np.column_stack([outcomes[0].warp.forward(values[:, 0]), -values[:, 1:] - 1e-6])

    end = constrained_minimum(value_and_slacks, space, best[0], _POLISH_RADIUS)
    # The descent ignores the space's constraints, so points on its way are candidates too.
    x = space.snap(best + np.array([[0], [0.5], [0.9], [1]]) * (end - best)) if len(end) else best
    x = np.vstack([best, x[space.feasible(x)]])
    return x[[judged(outcomes, scenarios, x).merit.argmin()]]
