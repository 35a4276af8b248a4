"""A space in words."""

from __future__ import annotations

from typing import Any

from fbmco._utils.checks import is_number
from fbmco.space.candidates import Candidates
from fbmco.space.constraints import Linear
from fbmco.space.dimensions import Categorical, range_in_words
from fbmco.space.distribution import Distribution
from fbmco.space.space import Space


def in_words(space: Space) -> list[str]:
    """Return a line for each parameter and each constraint."""
    lines = [f"One of {space.count:,} candidates, with:"] if isinstance(space, Candidates) else []
    for column, (name, dimension) in enumerate(space.dimensions.items()):
        details = [range_in_words(dimension)] + ["passed on, but not modelled"] * (not space.modelled[column])
        if isinstance(dimension, Categorical) and dimension.descriptors is not None:
            count = dimension.table.shape[1]
            remark = ", which tell no choice from another" * (column not in space.descriptors)
            details.append(f"with {count} descriptor{'s' * (count != 1)}{remark}")
        if name in space.uncertain:
            details = [f"uncertain, {_distribution(space.uncertain[name].distribution)}"]
        if name in space.scattered:
            details.append(f"with a scatter of {_distribution(space.scattered[name].scatter)}")
        if name in space.target_fidelity:
            details.append(f"a fidelity with the target {space.target_fidelity[name]}")
        for parent, values in space.conditions.wanted[name].items():
            details.append(f"if {parent} is {' or '.join(map(str, values))}")
        lines.append(f"{name}: {', '.join(details)}")
    lines += [f"{name}: the constant {value!r}" for name, value in space.nesting.constants.items()]
    return lines + [_sum(constraint) for constraint in space.constraints if isinstance(constraint, Linear)]


def _distribution(given: Any) -> str:
    if isinstance(given, tuple):
        return f"one of {len(given):,} equally likely values"
    if is_number(given):
        return f"{given:g}"
    arguments = Distribution(given).to_plain()
    if (name := arguments.pop("distribution", None)) is None:
        return "a distribution of its own"
    return f"{name}({', '.join(f'{each}={value:g}' for each, value in arguments.items())})"


def _sum(constraint: Linear) -> str:
    total = " + ".join(name if weight == 1 else f"{weight:g} × {name}" for name, weight in constraint.weights.items())
    limits = {"=": constraint.equals, "≥": constraint.lower, "≤": constraint.upper}
    bounds = " and".join(f" {sign} {limit:g}" for sign, limit in limits.items() if limit is not None)
    return total + bounds + f", which a result may miss by {constraint.tolerance:g}" * bool(constraint.tolerance)
