"""A trial's metrics as single numbers, for the columns of a table and the axes of a plot."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fbmco.errors import InvalidValue
from fbmco.problem import Cost, Goals
from fbmco.problem.goals import SQUARES
from fbmco.trial import Trial


def number_names(goals: Goals, trials: Iterable[Trial], entries: bool = False, cost: Cost | None = None) -> list[str]:
    """Name the goals' scalars, any cost, then other recorded ones. `entries` adds those of matched arrays."""
    names = [SQUARES] if goals.matches else []
    for name in goals:
        names += _entries(goals, name) * entries if _is_array(goals, name) else [name]
    names += [cost.name] if cost else []
    recorded = {name: isinstance(value, float) for trial in trials for name, value in trial.metrics.items()}
    return list(dict.fromkeys(names + [name for name, is_number in recorded.items() if is_number]))


def wanted_names(goals: Goals) -> list[str]:
    """Return the columns from which a table's results are read."""
    return [name for name in number_names(goals, (), entries=True) if name != SQUARES]


def as_numbers(metrics: Mapping[str, Any], goals: Goals) -> dict[str, float]:
    numbers = dict(goals.with_squares(metrics))
    for name in goals.matches:
        if name in metrics and _is_array(goals, name):
            numbers.update(zip(_entries(goals, name), metrics[name].ravel().tolist(), strict=False))
    return {name: number for name, number in numbers.items() if isinstance(number, float) and math.isfinite(number)}


def other_arrays(metrics: Mapping[str, Any], goals: Goals) -> dict[str, str]:
    """Return, by heading, the JSON of each array that has no column for each entry."""
    arrays = {name: value for name, value in metrics.items() if isinstance(value, np.ndarray)}
    return {f"{name}[]": json.dumps(array.tolist()) for name, array in arrays.items() if name not in goals.matches}


def from_numbers(numbers: Mapping[str, float | None], goals: Goals) -> dict[str, Any]:
    """Rebuild metrics, joining the entries of each matched array. None marks a failure."""
    metrics: dict[str, Any] = {name: number for name, number in numbers.items() if name != SQUARES}
    for name, match in goals.matches.items():
        entries = _entries(goals, name)
        if metrics.keys() & entries:
            for entry in np.array(entries)[match.measured.ravel()]:
                if entry not in metrics and None not in numbers.values():
                    raise InvalidValue(f'"{entry}" is empty, but has a target. Fill it in.')
            metrics[name] = np.array([metrics.pop(entry, None) for entry in entries], dtype=float).reshape(match.shape)
    return metrics


def _is_array(goals: Goals, name: str) -> bool:
    return name in goals.matches and bool(goals.matches[name].shape)


def _entries(goals: Goals, name: str) -> list[str]:
    size = math.prod(goals.matches[name].shape)
    return [f"{name}[{index}]" for index in range(size)] if _is_array(goals, name) else []
