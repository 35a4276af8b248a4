"""Detect the values that could only lead to a duplicate trial.

An objective asks for one value after another, and what it asks for next depends only on the values so far. So
trials are paths in a tree, which shows repeats whatever the conditions, changing ranges and early exits are.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.trial import TrialState

from fbmco._utils.types import Params
from fbmco.optuna.translation import Record, dimension_of
from fbmco.space import Space


@dataclass(frozen=True)
class Paths:
    """The trials that agree with the values of the parameters in `assigned`."""

    records: Sequence[Record]
    cut_short: Collection[int]  # numbers of the trials that may have ended, or be waiting, before their last suggestion
    assigned: frozenset[str] = frozenset()

    def after(self, params: Params) -> Paths:
        """Select the paths that begin with these values."""
        having = [record for record in self.records if params.keys() <= record.params.keys()]
        return Paths(having, self.cut_short, self.assigned).matching(params)

    def matching(self, params: Params) -> Paths:
        """Select the paths that have these values wherever they ask for them."""
        wanted = {name: _key(value) for name, value in params.items()}
        agreeing = [
            record
            for record in self.records
            if all(_key(record.params[name]) == key for name, key in wanted.items() if name in record.params)
        ]
        return Paths(agreeing, self.cut_short, self.assigned | params.keys())

    def exhausted_values(self, name: str) -> list[Any]:
        """List the values of the next parameter whose subtrees are fully explored."""
        branches = defaultdict(list)
        for record in self.records:
            if name in record.params:
                branches[_key(record.params[name])].append(record)
        subtrees = (Paths(group, self.cut_short, self.assigned | {name}) for group in branches.values())
        return [paths.records[0].params[name] for paths in subtrees if paths._is_exhausted()]

    def _is_exhausted(self) -> bool:
        # The latest trial that ran to a result, or to being pruned, shows best what the objective now asks for.
        ended = [record for record in self.records if record.state in (TrialState.COMPLETE, TrialState.PRUNED)]
        reference = ended[-1] if ended else max(self.records, key=lambda record: len(record.params))
        name = next((name for name in reference.params if name not in self.assigned), None)
        if name is None:
            return len(self.records) > 1 or reference.number not in self.cut_short
        distribution = reference.distributions[name]
        size = dimension_of(distribution).scale().size
        return size <= len(self.records) and size <= sum(
            _contains(distribution, v) for v in self.exhausted_values(name)
        )


def since_last_addition(records: Sequence[Record], space: Space) -> Sequence[Record]:
    """Select the trials since the objective gained a parameter. Older ones do not count as duplicates.

    A new branch also brings a parameter, but only with values that no older trial has. Where that cannot be
    told and the branch would never be used up, one repeat settles it.
    """
    complete = [record for record in records if record.complete]
    start = 0
    for name, dimension in space.dimensions.items():
        first = next((index for index, record in enumerate(complete) if name in record.params), 0)
        older = complete[:first]
        newer = complete[first:]
        if dimension.when or not older or any(name not in record.params for record in newer):
            continue
        newer_values = {(other, _key(value)) for record in newer for other, value in record.params.items()}
        overlaps = any(all((other, _key(v)) in newer_values for other, v in old.params.items()) for old in older)
        if overlaps or (len(newer) >= 3 and math.isinf(dimension.scale().size)):
            start = max(start, newer[0].number)
    return [record for record in records if record.number >= start]


def _key(value: Any) -> Hashable:
    """Round floats, so that 0.3 equals 0.30000000000000004."""
    return float(f"{value:.14g}") if isinstance(value, float) else value


def _contains(distribution: BaseDistribution, value: Any) -> bool:
    return bool(getattr(distribution, "low", 0) <= value <= getattr(distribution, "high", value))
