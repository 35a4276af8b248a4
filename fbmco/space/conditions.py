"""Conditional parameters: which are active at a point, given the `when=` of each."""

from __future__ import annotations

import graphlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fbmco._utils.checks import hint
from fbmco._utils.types import Array, Mask
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension, Scale


class AnyOf(list[Any]):
    """Several values of a parent, even where a plain list of them would be one of its choices."""


class Conditions:
    """Every rule of a space: a parent, some of its values, and the children that need one of those."""

    def __init__(self, dimensions: Mapping[str, Dimension], scales: list[Scale]) -> None:
        names = list(dimensions)
        self._scales = scales
        order = _parents_first(dimensions)
        children: dict[tuple[int, tuple[float, ...]], list[int]] = {}
        self.wanted: dict[str, dict[str, list[Any]]] = {name: {} for name in names}
        for name in order:
            for parent, wanted in (dimensions[name].when or {}).items():
                column = names.index(parent)
                try:
                    numbers = _wanted_numbers(dimensions[parent], scales[column], wanted)
                except InvalidValue as error:
                    raise InvalidValue(f'"{name}": in its condition on "{parent}", {error}') from None
                children.setdefault((column, tuple(numbers.tolist())), []).append(names.index(name))
                self.wanted[name][parent] = [dimensions[parent].value(n) for n in np.unique(numbers).tolist()]
        # In this order a parent's own existence is settled before it is asked about.
        rules = sorted(children, key=lambda rule: order.index(names[rule[0]]))
        self._rules = [(parent, np.array(numbers), children[parent, numbers]) for parent, numbers in rules]
        self.children = np.array([bool(self.wanted[name]) for name in names])

    def active(self, x: Array) -> Mask:
        active = np.ones(x.shape, dtype=bool)
        values = {}
        for parent, numbers, children in self._rules:
            if parent not in values:  # NaN, which matches nothing, beyond the parent's bounds
                within = np.abs(x[:, parent] - 0.5) <= 0.5
                values[parent] = np.where(within, self._scales[parent].from_unit(x[:, parent]), np.nan)[:, None]
            active[:, children] &= active[:, [parent]] & (values[parent] == numbers).any(axis=1, keepdims=True)
        return active


def _parents_first(dimensions: Mapping[str, Dimension]) -> list[str]:
    for name, dimension in dimensions.items():
        if not isinstance(dimension.when, Mapping | None):
            raise InvalidValue(f'"{name}": when must look like {{"parent": value}}, not {dimension.when!r}.')
        for parent in dimension.when or {}:
            if parent not in dimensions:
                raise InvalidValue(
                    f'"{name}": its condition names the unknown parameter "{parent}". ' + hint(parent, dimensions)
                )
    graph = {name: list(dimension.when or {}) for name, dimension in dimensions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " -> ".join(f'"{name}"' for name in error.args[1])
        raise InvalidValue(f"The conditions form a cycle: {cycle}. Remove one of them.") from None


def _wanted_numbers(parent: Dimension, scale: Scale, wanted: Any) -> Array:
    if not scale.step:
        raise InvalidValue("the parent is continuous. Make it an integer or categorical, or give it a step.")
    is_choice = isinstance(parent, Categorical) and any((c == wanted) is True for c in parent.choices)
    several = isinstance(wanted, AnyOf) or (
        isinstance(wanted, list | tuple | set | frozenset | range) and not is_choice
    )
    numbers = np.array([parent.number(value) for value in (wanted if several else [wanted])], dtype=float)
    levels = scale.from_unit(scale.to_unit(numbers))
    if not len(numbers) or np.any(np.abs(levels - numbers) > 1e-6 * scale.step):
        raise InvalidValue(f"the parent cannot be {wanted!r}. Name values that it takes.")
    return levels
