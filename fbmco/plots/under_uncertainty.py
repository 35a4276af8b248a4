"""Under uncertainty a trial is one scenario of a design, so plots show the model's statistic of that design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import fbmco as fb
from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array
from fbmco.results.under_uncertainty import outcome_of, search_of
from fbmco.state.study import Study
from fbmco.strategies import Auto, History
from fbmco.surrogates import Posterior
from fbmco.uncertainty.search import Search


def statistic_of(result: fb.Result, metric: str | None) -> tuple[History, Posterior, float]:
    """Return the designs with a metric's statistic as their values, its posterior, and the sign of its direction."""
    with isolated_numerics():
        search = _search(result)
        outcome, sign = outcome_of(search, metric or search.study.goals.columns[0])
        posterior = search.posterior_of(outcome)
        history = replace(search.designs, y=_at_trials(search, posterior), metrics=None, incomplete=None, noisy=False)
        return history, posterior.given(history.data().warped(posterior.warp)), sign


def with_statistics(result: fb.Result) -> fb.Result:
    """Give each trial its design's statistics, and their feasibility, in place of its own results."""
    if not result.space.is_uncertain:
        return result
    goals, trials = result._goals, list(result.trials)
    with isolated_numerics():
        search = _search(result)
        columns = [_at_trials(search, search.posterior_of(search.model.metric(name))) for name in goals.columns]
        is_feasible = search.history.table.eligible
    estimates = result.front_estimates | {result.number: (result.metrics, result.stderrs)}
    for number in np.flatnonzero(search.designs.usable).tolist():
        own = number if number not in result.replicates else result.number
        modelled = dict(zip(goals.columns, (goals.signs * [each[number] for each in columns]).tolist(), strict=True))
        metrics = estimates[own][0] if own in estimates else modelled
        feasible = result.feasible if own == result.number else bool(is_feasible[number])
        trials[number] = replace(trials[number], metrics=metrics, value=goals.first(metrics), feasible=feasible)
    return replace(result, trials=trials, front=[trials[each.number] for each in result.front])


def _search(result: fb.Result) -> Search:
    return search_of(Study.from_trials(result.space, result._goals, result.trials), Auto(), None)


def _at_trials(search: Search, posterior: Posterior) -> Array:
    return np.where(search.designs.usable, posterior.predict_values(search.designs.x)[0], np.nan)
