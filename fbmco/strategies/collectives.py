"""Probability Collectives by delayed sampling, for many discrete choices and cheap evaluations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fbmco._checks import check_count, check_kind, check_number, check_option
from fbmco._types import Array, Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.mco.agents import UPDATES, Agents, Cooling, Update
from fbmco.mco.terms import Term, Terms
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.collective import Collective
from fbmco.strategies.history import History

_MOST_REPEATS = 300  # draws in a row that are already known, after which q is spent


@dataclass(frozen=True, kw_only=True)
class Collectives(Strategy):
    """Each parameter is an agent, which shifts its probabilities toward the moves that did well.

    Args:
        update: "nearest-newton", "gradient", "brouwer" (all agents at once) or "serial-brouwer".
        step: The step size, which below 1 damps Brouwer's. By default it suits the number of iterations.
        population: Samples for each iteration. By default it grows with the budget.
        aging: The weight that earlier iterations' samples keep.
        cooling: A geometric schedule. By default the temperature is whichever makes the entropy fall evenly
            to nothing over the budget, or without one over runs that double in length.
        utility: What an agent is judged by. "team" is the objective. "wonderful-life" subtracts its value
            with the agent's least likely move, which costs an evaluation for each agent. A function of params
            may give the agents' own utilities, in the space's order.
        terms: The objective as a sum of local terms, of which each agent is judged by its own.
        exact: With terms, compute expectations and evaluate only the final move of each run.
        constraints: Terms that should be at most 0, enforced by Lagrange multipliers. Trials may break them;
            the answer is the best of those that break them least.
        multiplier_step: How fast the multipliers grow, in units of the utilities' spread.
        grid: The number of moves of a real parameter.
        width: The window of the regression on a grid.
        floor: The least probability of a move.

    Terms and utilities are costs: lower is better, whatever the study's direction.
    """

    update: Update = "nearest-newton"
    step: float | None = None
    population: int | None = None
    aging: float = 0.5
    cooling: Cooling | None = None
    utility: Literal["team", "wonderful-life"] | Callable[[Any], Any] = "team"
    terms: Sequence[Term] = ()
    exact: bool = True
    constraints: Sequence[Term] = ()
    multiplier_step: float = 0.1
    grid: int = 200
    width: float = 0.2
    floor: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", tuple(self.terms))
        object.__setattr__(self, "constraints", tuple(self.constraints))
        check_option("update", self.update, UPDATES)
        if not callable(self.utility):
            check_option("utility", self.utility, ["team", "wonderful-life"])
        if self.cooling is not None:
            check_kind("cooling", self.cooling, Cooling, "fbmco.mco.Cooling(0.9)")
        for term in (*self.terms, *self.constraints):
            check_kind("Each term and constraint", term, Term, 'fbmco.mco.Term(["a"], function)')
        if self.terms and self.utility != "team":
            raise InvalidValue("Terms are the agents' utilities. Give either terms= or utility=.")
        check_number("step", 1 if self.step is None else self.step, low=1e-9, high=1)
        check_count("population", 2 if self.population is None else self.population, least=2)
        check_number("aging", self.aging, low=0, high=1)
        check_number("multiplier_step", self.multiplier_step, low=0)
        check_count("grid", self.grid, least=2)
        check_number("width", self.width, low=0)
        check_number("floor", self.floor, low=0, high=0.1)

    def design_size(self, space: Space, budget: int | None) -> int:
        return 0

    def violation(self, space: Space, x: Array) -> Array:
        broken = _parts(self, space)[2].at(x)
        return sum((np.maximum(each, 0).sum(axis=1) for each in broken), np.zeros(len(x)))

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        collective = Collective(self, *_parts(self, history.space.whole), history, memory, rng)
        if self.terms and self.exact:
            collective.anneal_exactly()
        for _ in range(_MOST_REPEATS):
            point, origin = collective.next_point()
            # A point that is already known counts again for nothing.
            known = history.seen.get(keys(point)[0])
            if not known or (history.noisy and origin == "collectives"):
                collective.expect(len(history))
                return Proposal(point, origin, collective.state)
            collective.expect(known[-1])
        spent = collective.state | {"spent": True}  # q is kept for the result until the next ask
        return Proposal(history.random_points(1, rng), "exploration", spent)


@functools.lru_cache(4)
def _parts(settings: Collectives, space: Space) -> tuple[Agents, Terms, Terms]:
    agents = Agents(space, settings.grid)
    return agents, Terms(settings.terms, agents), Terms(settings.constraints, agents)
