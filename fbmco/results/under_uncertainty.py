"""The answer and the predictions of a study under uncertainty: a design, and its statistics."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fbmco._utils.checks import check_option
from fbmco._utils.types import Array, Params
from fbmco.errors import NoResult
from fbmco.results.result import Result
from fbmco.space.sampling import keys
from fbmco.state.study import Study
from fbmco.strategies import Strategy
from fbmco.uncertainty.joint_model import Outcome
from fbmco.uncertainty.prediction import predicted
from fbmco.uncertainty.search import Check, Search
from fbmco.uncertainty.stacking import MIN_DRAWS, Estimate, stacked


def search_of(study: Study, strategy: Strategy, noisy: bool | None) -> Search:
    search = Search(study, strategy, noisy, study.space.design, np.random.default_rng(0))
    if not search.has_model:
        raise NoResult("A statistic needs at least two trials with every metric. Run more.", tuple(study.trials))
    return search


def result_under_uncertainty(search: Search, stop_reason: str | None, trust: dict[str, float]) -> Result:
    study, history, space = search.study, search.history, search.study.space.design
    check = Check.latest(study)
    draws = check.draws(study) if check else np.empty(0, dtype=int)
    # A check stands until the search has learned something more.
    if check and len(draws) >= MIN_DRAWS and (check.is_open or not history.done[check.rows[-1] + 1 :].any()):
        row, params, model = int(check.rows[0]), check.design, search.model_without(check.rows)
    else:
        row, model, draws = history.best, search.model, draws[:0]
        params = {name: value for name, value in study.trials[row]._params.items() if name in space.dimensions}
    design = space.encode([params])

    def estimate(outcome: Outcome) -> Estimate:
        if np.sum(~np.isnan(outcome.told[draws])) >= MIN_DRAWS:
            return stacked(outcome, search.joint, design[0], draws)
        (value,), (stderr,) = predicted(outcome, study.space, design)
        return Estimate(float(value), float(stderr))

    goals = study.goals
    estimates = {name: estimate(model.metric(name)) for name in goals.columns}
    metrics = {name: goals[name].sign * each.value for name, each in estimates.items()}
    stderrs = {name: each.stderr for name, each in estimates.items()}
    chances = {outcome.name: estimate(outcome) for outcome in model.outcomes if outcome.is_limit}
    holds = all(1 - chance.value >= goals[name].required_probability for name, chance in chances.items())
    feasible = holds and bool(history.allowed[row]) and study.finished >= study.problem.least_trials
    front = _front(search, row, (metrics, stderrs)) if feasible else {}
    value = goals.first(metrics)
    assert study.best is not None
    return Result(
        params=space.nesting.nested(params),
        value=math.nan if value is None else value,
        stderr=goals.first(stderrs),
        stop_reason=stop_reason,
        number=row,
        best_observed=study.best,
        trials=list(study.trials),
        space=study.space,
        direction=goals.direction,
        q=None,
        agents=None,
        goals=goals.as_argument(),
        metrics=metrics,
        stderrs=stderrs,
        feasible=feasible,
        front=[study.trials[number] for number in front],
        estimated=True,
        replicates=draws.tolist(),
        trust=trust,
        label=study.label,
        budget=study.problem.cost,
        cost=study.cost if study.problem.cost else None,
        front_estimates=front,
        probabilities={name: 1 - chance.value for name, chance in chances.items()},
        probability_stderrs={name: chance.stderr for name, chance in chances.items()},
    )


def _front(search: Search, answer: int, own: tuple[Params, Params]) -> dict[int, tuple[Params, Params]]:
    """Return the metrics and their errors for each design on the front, best in the first objective first."""
    history, goals = search.history, search.study.goals
    front = {answer: own}
    by_design = dict(zip(keys(history.x[history.table.front]), history.table.front.tolist(), strict=True))
    by_design.pop(keys(history.x[[answer]])[0], None)
    if history.objectives > 1 and (rows := list(by_design.values())):
        columns = np.array([_of_metric(search, name, history.x[rows]) for name in goals.columns])
        for row, (values, errors) in zip(rows, columns.T.tolist(), strict=True):
            front[row] = dict(zip(goals.columns, values, strict=True)), dict(zip(goals.columns, errors, strict=True))
    return dict(sorted(front.items(), key=lambda item: goals.sign * item[1][0][goals.columns[0]]))


def prediction_under_uncertainty(search: Search, metric: str | None, designs: Array) -> tuple[Array, Array]:
    metric = search.study.goals.columns[0] if metric is None else metric
    check_option("metric", metric, {**search.study.recorded, **search.study.goals})
    return _of_metric(search, metric, designs) if len(designs) else (np.empty(0), np.empty(0))


def outcome_of(search: Search, metric: str) -> tuple[Outcome, float]:
    """Return a metric's outcome, and the sign that gives it back its direction. Without a goal, its mean counts."""
    if metric in (goals := search.study.goals):
        return search.model.metric(metric), goals[metric].sign
    told: list[Any] = [trial.metrics.get(metric) for trial in search.study.trials]
    values = np.array([each if isinstance(each, float) else math.nan for each in told])
    return search.model.metric(metric, np.where(search.joint.done, values, np.nan)), 1.0


def _of_metric(search: Search, metric: str, designs: Array) -> tuple[Array, Array]:
    outcome, sign = outcome_of(search, metric)
    centre, spread = predicted(outcome, search.study.space, designs)
    return sign * centre, spread
