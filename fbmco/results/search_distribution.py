"""The search distribution q, in the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.types import Array, Memory, Params
from fbmco.mco import Chart, Masked
from fbmco.mco.agents import Agents, entropy
from fbmco.mco.objective_terms import move_values
from fbmco.mco.weights import normalized
from fbmco.space import Categorical, Space, sample
from fbmco.strategies import Collectives, Strategy
from fbmco.strategies.sampling.generations import masked_from_plain
from fbmco.trial import Trial


class Mode(NamedTuple):
    """A peak of a search distribution.

    Attributes:
        params: Where it lies.
        share: Its share of the distribution's mass.
    """

    params: Params
    share: float


class Agent(NamedTuple):
    """A parameter's final distribution under `Collectives`.

    Attributes:
        moves: The values that the parameter can take.
        probabilities: The probability of each.
    """

    moves: list[Any]
    probabilities: Array

    @property
    def sensitivity(self) -> float:
        """The parameter's sensitivity, from 0 if any move would do to 1 if only one will."""
        return 1 - entropy(self.probabilities) / math.log(len(self.moves)) if len(self.moves) > 1 else 0.0


def final_agents(strategy: Strategy, space: Space, memory: Memory) -> dict[str, Agent] | None:
    if not isinstance(strategy, Collectives):
        return None
    agents = Agents(space, strategy.grid)
    q = np.array(memory["q"]) if np.shape(memory.get("q", ())) == agents.uniform.shape else agents.uniform
    rows = zip(space.names, move_values(agents), q, strict=True)
    return {name: Agent(moves, row[: len(moves)]) for name, moves, row in rows}


@dataclass(frozen=True)
class Generation:
    """One generation's search distribution, and the statistics of its fit. Those that a strategy lacks are None.

    Attributes:
        trial: The number of the first trial drawn from it.
        beta: The inverse temperature of its Boltzmann target.
        ess: The effective sample size of its fit.
        stacking: The weight of each fit that was blended into it, by name.
        q: The distribution.
    """

    trial: int
    beta: float | None
    ess: float | None
    stacking: dict[str, float] | None
    q: SearchDistribution


class SearchDistribution:
    """A distribution q over good params, in the user's units. It comes as a result's `q`."""

    def __init__(self, space: Space, trials: list[Trial], plain: Memory) -> None:
        self._space = space
        self._trials = trials
        self._plain = plain

    @classmethod
    def final(cls, space: Space, trials: list[Trial], answer: int) -> SearchDistribution | None:
        """Find the last distribution before any restart that follows the answer.

        Args:
            space: The search space.
            trials: The trials, which hold the distributions.
            answer: The number of the answer's trial.

        Returns:
            The distribution, or None if the trials were drawn from none.
        """
        plain = None
        for trial in trials:
            if generation := trial._generation:
                if generation.q is None and trial.number > answer and plain:
                    break
                plain = generation.q or plain
        return None if plain is None else cls(space, trials, plain)

    def sample(self, count: int, seed: int | None = None) -> list[Params]:
        """Draw feasible params, without evaluating them.

        Args:
            count: How many to draw.
            seed: A seed for the draws, by default random.

        Returns:
            A dict of params for each draw.

        Raises:
            InvalidValue: If `count` is not a positive integer.
        """
        check_count("count", count)
        return self._space.decode(self._masked.sample(count, np.random.default_rng(seed)))

    @cached_property
    def modes(self) -> list[Mode]:
        """The modes of q, the heaviest first: alternative solutions."""
        q = self._masked
        x = self._points
        joint = q.mixture.log_joint(q.mixture.chart.read(x))
        shares = normalized(joint.T).mean(axis=0)
        tops = x[joint.argmax(axis=1)]
        centres = tops.copy()
        centres[:, q.mixture.chart.ordered] = q.mixture.means
        centres = self._space.snap(centres)
        tops = np.where(self._space.feasible(centres)[:, None], centres, tops)
        peaks: dict[int, float] = {}
        for index in np.argsort(-self._log_density(tops)):
            home = next((peak for peak in peaks if self._same_mode(tops[peak], tops[index])), int(index))
            peaks[home] = peaks.get(home, 0.0) + float(shares[index])
        ranked = sorted(peaks, key=lambda peak: -peaks[peak])
        return [Mode(self._space.decode(tops[[peak]])[0], peaks[peak]) for peak in ranked if peaks[peak] > 0.01]

    @cached_property
    def spread(self) -> dict[str, float]:
        """Each parameter's standard deviation while active; for choices, the chance that two samples differ."""
        return self._spreads(self._points, self._space.numbers(self._points))

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        """How far each parameter has narrowed, from 0 (as in the whole space) to 1 (pinned down)."""
        uniform = sample(self._space, len(self._points), np.random.default_rng(0))
        now = self._spreads(self._points, self._points)
        at_first = self._spreads(uniform, uniform)
        return {name: max(1 - now[name] / at_first[name], 0.0) for name in now if at_first.get(name)}

    @property
    def history(self) -> list[Generation]:
        """Every generation of the study, in order."""
        found = []
        for trial in self._trials:
            if trial._generation and trial._generation.q:
                q, notes = SearchDistribution(self._space, self._trials, trial._generation.q), trial.diagnostics
                found.append(Generation(trial.number, notes.get("beta"), notes.get("ess"), notes.get("stacking"), q))
        return found

    def __repr__(self) -> str:
        return f"SearchDistribution(modes={self.modes})"

    @cached_property
    def _masked(self) -> Masked:
        return masked_from_plain(Chart(self._space), self._plain)

    @cached_property
    def _points(self) -> Array:
        return self._masked.sample(2000, np.random.default_rng(0))

    def _log_density(self, x: Array) -> Array:
        return self._masked.mixture.log_density(x)

    def _same_mode(self, higher: Array, lower: Array) -> bool:
        """Return whether the density has no valley between two points."""
        path = self._space.snap(np.linspace(lower, higher, 20))
        density = self._log_density(path)
        same_choices = np.array_equal(higher[self._space.unordered], lower[self._space.unordered])
        return same_choices and bool(density.min() > density[0] - 0.2)

    def _spreads(self, x: Array, numbers: Array) -> dict[str, float]:
        spreads = {}
        for name, column, active in zip(self._space.names, numbers.T, self._space.active(x).T, strict=True):
            if active.any() and isinstance(self._space.dimensions[name], Categorical):
                counts = np.unique(column[active], return_counts=True)[1]
                spreads[name] = 1 - float(np.sum((counts / counts.sum()) ** 2))
            elif active.any():
                spreads[name] = float(column[active].std())
        return spreads
