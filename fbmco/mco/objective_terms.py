"""Parts of an objective that depend on few parameters, whose expectations need no sampling."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbmco._utils.checks import hint
from fbmco._utils.types import Array
from fbmco.errors import InvalidValue
from fbmco.mco.agents import Agents

_MAX_CELLS = 5_000_000


@dataclass(frozen=True)
class Term:
    """A part of an objective, or a constraint, that depends on few parameters, for `Collectives`.

    Args:
        names: The parameters that it depends on.
        function: A function of their values, in that order, with None for an inactive one. It returns a finite cost, or
            a vector of them. It must be cheap, as its calls do not count in the budget.

    Raises:
        InvalidValue: If `names` is not a list of distinct names, or `function` is not callable.
    """

    names: Sequence[str]
    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if isinstance(self.names, str) or not callable(self.function) or len(set(self.names)) != len(self.names):
            raise InvalidValue('A term has distinct names and a function, as in Term(["a", "b"], lambda a, b: a * b).')
        object.__setattr__(self, "names", tuple(self.names))


class Terms:
    """Terms on a set of agents. A function may return a vector, whose elements then count one by one."""

    def __init__(self, terms: Sequence[Term], agents: Agents) -> None:
        names = agents.space.names
        for name in {name for term in terms for name in term.names} - set(names):
            raise InvalidValue(f'A term names the unknown parameter "{name}". {hint(name, names)}')
        self.terms = terms
        self.agents = agents
        self.members = [[names.index(name) for name in term.names] for term in terms]

    def at(self, x: Array) -> list[Array]:
        """Return each term's elements at each point, (n, elements). An inactive parameter is passed as None."""
        rows = self.agents.space.decode(x) if self.terms else []
        return [self._call(term, [[row.get(name) for name in term.names] for row in rows]) for term in self.terms]

    @cached_property
    def tables(self) -> list[Array]:
        """Each term at every joint move of its members, (moves, ..., elements)."""
        shapes = [self.agents.counts[members].tolist() for members in self.members]
        if (cells := sum(map(math.prod, shapes))) > _MAX_CELLS:
            raise InvalidValue(
                f"Exact expectations need {cells:,} calls of the terms, past the limit of {_MAX_CELLS:,}. "
                "Use a coarser grid, or exact=False."
            )
        values = move_values(self.agents)
        return [
            self._call(term, itertools.product(*(values[agent] for agent in members))).reshape(*shape, -1)
            for term, members, shape in zip(self.terms, self.members, shapes, strict=True)
        ]

    def private(self, totals: Sequence[Array], count: int) -> Array:
        """Return the private utilities (n, agents): the sum of each agent's terms, from each term's total (n,)."""
        utilities = np.zeros((count, len(self.agents.counts)))
        for members, total in zip(self.members, totals, strict=True):
            utilities[:, members] += total[:, None]
        return utilities

    def conditional(self, tables: Sequence[Array], q: Array, agent: int) -> Array:
        """Return the exact expectation of the agent's terms given each of its moves, from tables without elements."""
        expected = np.zeros(q.shape[1])
        for members, table in zip(self.members, tables, strict=True):
            if agent in members:
                others = [member for member in members if member != agent]
                given = np.moveaxis(table, members.index(agent), -1)
                expected[: given.shape[-1]] += average(given, q, others)
        return expected

    @staticmethod
    def _call(term: Term, arguments: Any) -> Array:
        try:
            values = np.array([term.function(*each) for each in arguments], dtype=float)
        except Exception as error:
            raise InvalidValue(f"The term of {list(term.names)} raised {error!r}.") from error
        if not np.isfinite(values).all():
            raise InvalidValue(f"The term of {list(term.names)} is not finite somewhere. Return a large number there.")
        return values.reshape(len(values), -1)


def average(table: Array, q: Array, members: Sequence[int]) -> Array:
    """Return a table averaged over its first axes, which belong to these agents."""
    for member in members:
        table = (q[member, : len(table)] @ table.reshape(len(table), -1)).reshape(table.shape[1:])
    return table


def move_values(agents: Agents) -> list[list[Any]]:
    """Decode each agent's moves."""
    space = agents.space
    return [
        [dimension.value(number) for number in scale.from_unit(positions[:count]).tolist()]
        for dimension, scale, positions, count in zip(
            space.dimensions.values(), space.scales, agents.positions, agents.counts, strict=True
        )
    ]
