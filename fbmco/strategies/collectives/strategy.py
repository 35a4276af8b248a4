"""Probability Collectives by delayed sampling, for many discrete choices and cheap evaluations."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Memory, Rng
from fbmco.mco.agents import Agents
from fbmco.mco.objective_terms import Terms
from fbmco.space import Space
from fbmco.space.sampling import keys
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.collectives.settings import Settings
from fbmco.strategies.collectives.state import Collective
from fbmco.strategies.history import History

_MAX_DUPLICATES = 300  # draws in a row that are already known, after which q has converged


@dataclass(frozen=True, kw_only=True)
class Collectives(Settings, Strategy):
    """Probability Collectives, the strategy "collectives", for many discrete parameters and cheap evaluations.

    Each parameter is an agent with a probability for each of its values (its moves), which it shifts toward those that
    did well while a temperature falls. Terms and utilities are costs, whatever the study's direction.

    Args:
        update: The update rule: "nearest-newton", "gradient", "brouwer" (all agents at once) or "serial-brouwer".
        step: The step size, up to 1; below 1 it damps Brouwer's. By default it suits the number of iterations.
        population: The number of samples in each iteration, at least 2. By default it grows with the budget.
        aging: The weight that earlier iterations' samples keep, from 0 to 1.
        cooling: A geometric schedule. By default the temperature is whichever makes the entropy fall evenly to nothing
            over the budget, or without one over runs that double in length.
        utility: What an agent minimises. "team" is the objective. "wonderful-life" subtracts its value with the agent's
            least likely move, which costs an evaluation for each agent. A function of params may give the agents' own
            utilities, in the space's order.
        terms: The objective as a sum of local terms, of which each agent minimises its own.
        exact: Whether to compute the terms' expectations exactly, and evaluate only the final move of each run.
        constraints: Terms that should be at most 0, enforced by Lagrange multipliers. Trials may break them; the answer
            is the best of those that break them least.
        multiplier_step: How fast the multipliers grow, in units of the utilities' spread.
        grid: The number of moves of an ordered parameter that has more values than this, such as a real one.
        width: The bandwidth factor of the kernel regression on such a grid.
        floor: The least probability of a move, at most 0.1.

    Raises:
        InvalidValue: If an argument is invalid, or both `terms` and `utility` are given.
    """

    def design_size(self, space: Space, budget: int | None) -> int:
        return 0

    @property
    def _has_constraints(self) -> bool:
        return bool(self.constraints)

    def violation(self, space: Space, x: Array) -> Array:
        values = _parts(self, space)[2].at(x)
        return sum((np.maximum(each, 0).sum(axis=1) for each in values), np.zeros(len(x)))

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        collective = Collective(self, _parts(self, history.space.whole), history, memory, rng)
        if self.terms and self.exact:
            collective.anneal_exactly()
        for _ in range(_MAX_DUPLICATES):
            point, kind = collective.next_point()
            # A point that is already known counts again for nothing.
            known = history.seen.get(keys(point)[0])
            if not known or (history.noisy and kind is None):
                collective.expect(len(history))
                return Proposal(point, f"collectives, {kind}" if kind else "collectives", collective.state)
            collective.expect(known[-1])
        spent = collective.state | {"spent": True}  # q is kept for the result until the next ask
        return Proposal(history.random_points(1, rng), "exploration", spent)


@functools.lru_cache(4)
def _parts(settings: Collectives, space: Space) -> tuple[Agents, Terms, Terms]:
    agents = Agents(space, settings.grid)
    return agents, Terms(settings.terms, agents), Terms(settings.constraints, agents)
