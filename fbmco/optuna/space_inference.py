"""Infer the space of a define-by-run objective from its trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from optuna.trial import TrialState

import fbmco as fb
from fbmco.optuna.translation import Distributions, Record, dimension_of

_MAX_PARENT_VALUES = 64  # among more, values rarely recur, and any pattern of absence would seem explained
_DROPPED_AFTER = 8  # complete trials in a row that lack a parameter for no known reason


def infer_space(distributions: Distributions, records: Sequence[Record], keeps_all: bool = False) -> fb.Space | None:
    """Infer the parameters still in use, or all, each with the condition that explains its absences."""
    complete = [record for record in records if record.complete]
    deliberate = [record for record in records if record.state in (TrialState.COMPLETE, TrialState.PRUNED)]
    dimensions: dict[str, Any] = {}
    for name, distribution in distributions.items():
        # A trial may be pruned for its params before it asks for the rest, but also by chance.
        when = _condition(name, dimensions, records, deliberate) or _condition(name, dimensions, records, complete)
        recent = [r for r in records if r.complete or name in r.params][-_DROPPED_AFTER:]
        if keeps_all or when or len(recent) < _DROPPED_AFTER or any(name in record.params for record in recent):
            dimensions[name] = dimension_of(distribution, when)
    return fb.Space(dimensions) if dimensions else None


def _condition(
    name: str, earlier: dict[str, Any], records: Sequence[Record], evidence: Sequence[Record]
) -> dict[str, Any] | None:
    """Find an earlier discrete parameter that separates the trials with `name` from the `evidence` without it."""
    lacking = [record.params for record in evidence if name not in record.params]
    if not lacking:
        return None
    having = [record.params for record in records if name in record.params]
    for parent, dimension in sorted(earlier.items(), key=lambda item: not isinstance(item[1], fb.Categorical)):
        scale = dimension.scale()
        if scale.size > _MAX_PARENT_VALUES or any(parent not in params for params in having):
            continue
        if not dimension.when and any(parent not in params for params in lacking):
            continue
        absent = {params[parent] for params in lacking if parent in params}
        if absent.isdisjoint(params[parent] for params in having):
            # An untried value counts as one that has it: a value that is never asked for does no harm.
            values = [dimension.value(scale.low + scale.step * level) for level in range(int(scale.size))]
            if wanted := [value for value in values if value not in absent]:
                return {parent: wanted}
    return None
