"""Score trials: their points, values and feasibility under the study's present problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.problem import Problem
from fbmco.space import Space
from fbmco.storage.serialization import Unavailable
from fbmco.trial import WITH_RESULT, Trial

Violation = Callable[[Space, Array], Array]


def score(trials: Sequence[Trial], problem: Problem, violation: Violation | None) -> list[Array | None]:
    """Set each trial's `value`, `stderr` and `feasible`, and return its point in the unit cube.

    A trial that the search must ignore has no point: it is excluded, has a choice that the space has lost, or has
    only metrics that have lost their goals.
    """
    points = _check_params(trials, problem.space, violation) if trials else []
    goals = problem.goals
    for row, trial in enumerate(trials):
        has_result = trial.state in WITH_RESULT
        metrics = goals.with_squares(trial.metrics)
        trial.value, trial.stderr = (goals.first(metrics), goals.first(trial.stderrs)) if has_result else (None, None)
        limits_hold = trial.state == "pending" or goals.hold(metrics)
        trial.feasible = trial._allowed and not trial._violation and limits_hold
        trial._costed_by, trial._nesting = problem.cost, problem.space.nesting
        trial._has_todays_parameters = trial._params.keys() <= problem.space.dimensions.keys()
        point = points[row]
        trial._at_target_fidelity = point is None or bool(problem.space.is_at_target_fidelity(point[None])[0])
        if trial.state == "excluded" or (has_result and metrics.keys().isdisjoint(goals.columns)):
            points[row] = None
    return points


def _check_params(trials: Sequence[Trial], space: Space, violation: Violation | None) -> list[Array | None]:
    """Encode params and test their constraints. Where a file lacks a constraint's code, the stored result stands."""
    params = [{name: v for name, v in trial._params.items() if name in space.dimensions} for trial in trials]
    try:
        points = space.encode(params)
    except InvalidValue:
        return [None] if len(trials) == 1 else [_check_params([trial], space, violation)[0] for trial in trials]
    if any(isinstance(predicate, Unavailable) for predicate in space.predicates):
        allowed = space.allows(params, predicates=False) & [trial._allowed for trial in trials]
    else:
        allowed = space.allows(params)
    amounts = violation(space, points) if violation else [trial._violation for trial in trials]
    for trial, is_allowed, amount in zip(trials, allowed.tolist(), amounts, strict=True):
        trial._allowed = is_allowed
        trial._violation = float(amount)
    return list(points)
