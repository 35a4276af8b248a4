"""Matches as equality constraints: when they count as such, the answer that meets them, and by how much it misses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fbmco.problem import Goals, Match
from fbmco.problem.goals import SQUARES
from fbmco.results.answer import Answer
from fbmco.space import Space
from fbmco.strategies import History

_RELATIVE_TOLERANCE = 1e-3  # of a target without a scale


def has_equalities(goals: Goals, space: Space) -> bool:
    """Return whether the matches constrain another objective, instead of being traded against it."""
    if not (goals.matches and len(goals.objectives) > 1 and _have_scales(goals)):
        return False
    return _are_equations(goals, space) or not any(match.shape for match in goals.matches.values())


def as_limits(history: History, goals: Goals) -> History:
    """Present any equalities to the search as narrow limits on their residuals, not as one more objective."""
    if not has_equalities(goals, history.space):
        return history
    assert history.metrics is not None and history.residuals is not None
    others, count = history.metrics.without_first_objective(), history.residuals.shape[1]
    width = np.full(count, math.sqrt(tolerance(goals) / count))
    residuals = np.where(history.done[:, None], history.residuals, np.nan)
    table = replace(
        others,
        values=np.hstack([others.values, residuals]),
        stderr=np.hstack([others.stderr, np.full_like(residuals, np.nan)]),
        lower=np.r_[others.lower, -width],
        upper=np.r_[others.upper, width],
    )
    return replace(history, metrics=table, y=np.where(history.done, table.merit, np.nan), residuals=None)


def meeting_equalities(answer: Answer, goals: Goals, space: Space) -> Answer:
    """Move along the front to the best member that meets any equalities, or else to the nearest."""
    if not has_equalities(goals, space) or answer.table is None or not answer.front:
        return answer
    front = answer.table.take(np.array(answer.front))
    met = np.flatnonzero(front.values[:, 0] <= tolerance(goals))
    if not len(met):
        return answer.at(answer.front[0])._replace(feasible=False)
    return answer.at(answer.front[met[front.take(met).without_first_objective().merit.argmin()]])


def remarks_on_misses(goals: Goals, space: Space, metrics: Mapping[str, Any]) -> list[str]:
    """Name the match that is furthest off, unless all are met or they are a regression, which leaves residuals."""
    has_others = len(goals.objectives) > 1
    if not goals.matches or not (has_others or _are_equations(goals, space)) or metrics[SQUARES] <= tolerance(goals):
        return []
    squares = {name: float(np.sum(match.residuals(metrics[name]) ** 2)) for name, match in goals.matches.items()}
    name = max(squares, key=squares.__getitem__)
    if sum(squares.values()) <= tolerance(goals):
        return [f'By the model\'s estimate "{name}" does not meet its target, although it did as measured.']
    remark = _describe_miss(name, goals.matches[name], metrics[name])
    if has_equalities(goals, space):
        remark += " Run more trials, or widen the scale."
    elif has_others:
        remark += " It is traded against the other objectives."
        remark += " To make it an equality, give it a scale." * _are_equations(goals, space)
    return [remark]


def _describe_miss(name: str, match: Match, value: Any) -> str:
    size = math.sqrt(np.mean(match.residuals(value) ** 2))
    by = f"{size:,.1f} times its scale" if match.has_scale else f"{size:.2g}"
    if match.shape:
        return f'"{name}" does not meet its target: it is off by {by}, as a root mean square.'
    return f'"{name}" is {value:.7g}, and does not meet its target of {match.target:.7g}: it is off by {by}.'


def _have_scales(goals: Goals) -> bool:
    return all(match.has_scale for match in goals.matches.values())


def _are_equations(goals: Goals, space: Space) -> bool:
    """Return whether there are no more values to match than parameters to match them with."""
    return len(goals.residuals({})) <= len(space)


def tolerance(goals: Goals) -> float:
    """Return the sum of squares up to which the matches are met. For one number that is twice its scale."""
    if _have_scales(goals):
        return float(special.chdtri(len(goals.residuals({})), special.erfc(math.sqrt(2))))
    return _RELATIVE_TOLERANCE**2 * float(np.sum(goals.residuals(dict.fromkeys(goals.matches, 0.0)) ** 2))
