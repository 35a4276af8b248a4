"""Translate Optuna's trials and distributions. A choice becomes its position."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

import fbmco as fb
from fbmco._utils.types import Params
from fbmco.problem import Goal, Goals
from fbmco.space.dimensions import Dimension

Distributions = Mapping[str, BaseDistribution]


@dataclass(frozen=True)
class Record:
    """A trial, with the parameters that had more than one possible value, in the order of their suggestion."""

    number: int
    state: TrialState
    values: tuple[float, ...] | None  # if it is complete
    params: Params
    distributions: Distributions
    constraints: Mapping[str, float] = field(default_factory=dict)
    curve: Sequence[float] = ()

    @classmethod
    def of(cls, trial: FrozenTrial, current: Distributions) -> Record:
        """Translate a trial. Positions are among the `current` choices, and -1 for a value that those lack."""
        distributions = {name: d for name, d in trial.distributions.items() if not d.single()}
        params = {name: to_ours(current.get(name, d), trial.params[name]) for name, d in distributions.items()}
        values = tuple(trial.values) if trial.state == TrialState.COMPLETE else None
        return cls(trial.number, trial.state, values, params, distributions, _constraints(trial), curve_of(trial))

    @property
    def complete(self) -> bool:
        return self.state == TrialState.COMPLETE


def curve_of(trial: FrozenTrial) -> list[float]:
    """List the intermediate values by step, with the last finite one in place of any other."""
    values = [value for _, value in sorted(trial.intermediate_values.items())]
    curve = [value for value in values if math.isfinite(value)][:1]
    for value in values[1:] if curve else ():
        curve.append(value if math.isfinite(value) else curve[-1])
    return curve


def _constraints(trial: FrozenTrial) -> Mapping[str, float]:
    """Read the constraints, which before Optuna 5 were a list among the system attributes."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(place): value for place, value in enumerate(trial.system_attrs.get("constraints") or ())}


def constraint_values(records: Sequence[Record]) -> list[dict[str, float]]:
    """List each trial's constraints, by the names of their limits.

    In Optuna a trial is feasible unless a value is above 0, so a constraint that a complete trial did not set is met.
    That, and minus infinity, count as the least value on record, or 0.
    """
    least: dict[str, float] = {}
    for name, value in (pair for record in records for pair in record.constraints.items()):
        least[name] = min(least.get(name, 0.0), value if math.isfinite(value) else 0.0)
    return [
        {
            f"constraint {name}": float(max(record.constraints.get(name, floor), floor))
            for name, floor in least.items()
            if record.complete or name in record.constraints
        }
        for record in records
    ]


def to_ours(distribution: BaseDistribution, value: Any) -> Any:
    if not isinstance(distribution, CategoricalDistribution):
        return value
    try:
        return int(distribution.to_internal_repr(value))
    except ValueError:
        return -1


def params_to_ours(params: Mapping[str, Any], distributions: Distributions) -> Params:
    return {name: to_ours(distributions[name], value) for name, value in params.items() if name in distributions}


def to_optunas(distribution: BaseDistribution, value: Any) -> Any:
    return distribution.choices[value] if isinstance(distribution, CategoricalDistribution) else value


def goals_of(names: Iterable[str], directions: Sequence[StudyDirection], constraints: Iterable[str]) -> Goals:
    goals: dict[str, Goal] = {
        name: fb.Maximize() if direction == StudyDirection.MAXIMIZE else fb.Minimize()
        for name, direction in zip(names, directions, strict=True)
    }
    goals |= dict.fromkeys(constraints, fb.Limit(upper=0))
    return Goals.of(goals if len(goals) > 1 else None, Goals(goals).direction)


def dimension_of(distribution: BaseDistribution, when: dict[str, Any] | None = None) -> Dimension:
    if isinstance(distribution, CategoricalDistribution):
        return fb.Categorical(range(len(distribution.choices)), when=when)
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    kind: Any = fb.Real if isinstance(distribution, FloatDistribution) else fb.Integer
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step, when=when)
