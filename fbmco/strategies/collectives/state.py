"""The state of a collective between asks, and its iterations. None of it reads the whole history."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from fbmco._utils.types import Array, Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.mco.agents import Agents
from fbmco.mco.objective_terms import Terms, average
from fbmco.space import sample
from fbmco.strategies.collectives.settings import Settings
from fbmco.strategies.history import History

_EXACT_ITERATIONS = 300
_SHORTEST_RUN = 60  # evaluations; a faster cooling would freeze on chance
_REPLAYED = 20  # iterations' worth of the latest trials, from which a lost memory is rebuilt


class Collective:
    """The agents' state. A *sample* is a trial's row, then under wonderful life those of its clamped copies."""

    def __init__(
        self, settings: Settings, parts: tuple[Agents, Terms, Terms], history: History, memory: Memory, rng: Rng
    ) -> None:
        self.settings = settings
        self.agents, self.terms, self.constraints = parts
        self.history = history
        self.rng = rng
        self.exact = bool(settings.terms) and settings.exact
        self.sample_size = 1 + len(self.agents.counts) * (settings.utility == "wonderful-life")
        self._signature = [self.agents.counts.tolist(), self.sample_size, len(settings.constraints)]
        self._drawn = False
        if memory.get("signature") == self._signature:
            self.state = {**memory, "samples": [list(rows) for rows in memory["samples"]]}
            self.q = np.array(memory["q"])
            if memory.get("spent"):
                self.restart()
        else:
            self.state = {}
            self.restart()
            if self.sample_size == 1 and not self.exact:
                rows = range(max(len(history) - _REPLAYED * self.population, 0), len(history))
                self.state["samples"] = [[row] for row in rows]
                self.state["length"] += len(rows)

    @property
    def population(self) -> int:
        return self.settings.population or max(round(math.sqrt(self.state["length"] / self.sample_size) / 2), 5)

    def restart(self) -> None:
        """Begin a run from nearly uniform: exactly so, a symmetric problem would never break its symmetry."""
        left = self.history.left
        first = 40 * int(self.agents.counts.clip(max=20).sum()) * self.sample_size
        length = max(left, _SHORTEST_RUN) if left and left > 0 else 2 * self.state.get("length", first // 2)
        q = self.agents.uniform * (1 + 0.01 * self.rng.random(self.agents.uniform.shape))
        self.q = q / q.sum(axis=1, keepdims=True)
        self.state = {"signature": self._signature, "length": length, "iteration": 0, "samples": [], "mode_due": False}
        self.state["q"] = self.q.tolist()

    def next_point(self) -> tuple[Array, Literal["clamped", "most probable"] | None]:
        """Return the point, (1, d), and its kind unless it is a sample. The most probable one follows an iteration."""
        space = self.history.space
        samples = self.state["samples"]
        self._drawn = True
        if samples and len(samples[-1]) < self.sample_size:
            base = self.history.x[[samples[-1][0]]]
            agent = len(samples[-1]) - 1
            clamped = base.copy()
            clamped[0, agent] = self.agents.positions[agent, self.q[agent, : self.agents.counts[agent]].argmin()]
            clamped = space.snap(clamped)
            if space.feasible(clamped)[0]:
                return clamped, "clamped"
            samples[-1].append(samples[-1][0])
            return self.next_point()
        if not self.exact:
            self._learn()
        if self.state["mode_due"]:
            self.state["mode_due"] = False
            mode = space.snap(self.agents.points(self.q.argmax(axis=1))[None])
            if space.feasible(mode)[0]:
                self._drawn = False
                return mode, "most probable"
        for count in (1, 64):
            x = self.agents.sample(self.q, count, self.rng)
            if (feasible := space.feasible(x := space.snap(x) if space.is_restricted else x)).any():
                return x[feasible][:1], None
        x = sample(space, 256, self.rng)  # q hardly meets the constraints, so the likeliest point that does
        moves = np.abs(self.agents.positions - x[:, :, None]).argmin(axis=2)
        return x[[np.log(self.q[np.arange(len(self.q)), moves]).sum(axis=1).argmax()]], None

    def expect(self, row: int) -> None:
        """Note which trial gives the value of the last point."""
        samples = self.state["samples"]
        if self._drawn and not self.exact:
            if not samples or len(samples[-1]) == self.sample_size:
                samples.append([])
            samples[-1].append(row)

    def anneal_exactly(self) -> None:
        """Anneal through a whole run, with exact expectations in place of samples."""
        self.restart()
        terms = self.terms
        constraints = self.constraints
        agents = range(len(self.q))
        costs = [table.sum(axis=-1) for table in terms.tables]
        violations = [np.maximum(t, 0) for t in constraints.tables]
        self.state["spread"] = float(np.mean([table.std() for table in costs])) or 1.0
        for _ in range(_EXACT_ITERATIONS):
            means = [average(t, self.q, m) for t, m in zip(violations, constraints.members, strict=True)]
            multipliers = self._update_multipliers(means)
            penalties = [table @ multiplier for table, multiplier in zip(violations, multipliers, strict=True)]

            def expected(q: Array, agent: int, penalties: list[Array] = penalties) -> Array:
                return terms.conditional(costs, q, agent) + constraints.conditional(penalties, q, agent)

            mean = sum(float(average(table, self.q, m)) for table, m in zip(costs, terms.members, strict=True))
            self._step(np.array([expected(self.q, agent) for agent in agents]), mean, _EXACT_ITERATIONS, expected)

    def _learn(self) -> None:
        """Run an iteration for each population of samples that has finished."""
        history = self.history
        state = self.state
        if len(state["samples"]) < self.population:
            return
        rows = np.array(state["samples"]).clip(max=len(history) - 1)
        waiting = history.pending[rows].any(axis=1)
        ready = rows[~waiting & ~history.ignored[rows].any(axis=1)]
        if len(ready) < self.population:
            return
        iterations = max(state["length"] // (self.population * self.sample_size + 1), 1)
        if self.settings.cooling is None and state["iteration"] >= 1.1 * iterations:
            self.restart()
            return
        state["samples"] = rows[waiting].tolist()
        for block in np.array_split(ready, len(ready) // self.population):
            if not np.isnan(y := history.y[block]).all():
                self._learn_from(history.x[block[:, 0]], np.nan_to_num(y, nan=np.nanmax(y) + np.nanstd(y)), iterations)

    def _learn_from(self, x: Array, y: Array, iterations: int) -> None:
        settings = self.settings
        state = self.state
        utilities = self._utilities(x, y)
        state.setdefault("spread", float(utilities.std(axis=0).mean()) or float(np.abs(utilities).mean()) or 1.0)
        violations = [np.maximum(each, 0) for each in self.constraints.at(x)]
        multipliers = self._update_multipliers([each.mean(axis=0) for each in violations])
        penalties = [each @ multiplier for each, multiplier in zip(violations, multipliers, strict=True)]
        utilities = utilities + self.constraints.private(penalties, len(x))
        # Centred, so that old samples differ from new ones by their moves, not by the progress since.
        # A move with no sample yet then counts as average.
        tally = np.array(self.agents.tally(self.q, x, utilities - utilities.mean(axis=0), settings.width))
        tally += settings.aging * np.array(state.get("tally", 0.0))
        state["tally"] = tally.tolist()
        self._step(tally[0] / (tally[1] + 1e-3), float(y[:, 0].mean()), iterations)

    def _utilities(self, x: Array, y: Array) -> Array:
        utility = self.settings.utility
        space = self.agents.space
        if callable(utility):
            given = np.array([utility(space.argument(params)) for params in space.decode(x)], dtype=float)
            if given.shape != x.shape or not np.isfinite(given).all():
                raise InvalidValue(f"utility must return a finite number for each of the {len(space)} parameters.")
            return given
        if self.settings.terms:
            return self.terms.private([each.sum(axis=1) for each in self.terms.at(x)], len(x))
        # A penalty of 1e50 would be all that the averages see, so far outliers are pulled in.
        low = y.min()
        middle = np.median(y)
        y = np.minimum(y, middle + 10 * (middle - low)) if middle > low else y
        return y[:, :1] - y[:, 1:] if utility == "wonderful-life" else np.repeat(y, len(space), axis=1)

    def _update_multipliers(self, violations: list[Array]) -> list[Array]:
        """Take a dual ascent step in the Lagrange multipliers, scaling each constraint by its first violation."""
        if not violations:
            return []
        state = self.state
        units = state.setdefault("units", [0.0] * len(violations))
        state["units"] = units = [unit or float(each.max()) for unit, each in zip(units, violations, strict=True)]
        rate = self.settings.multiplier_step * state["spread"]
        multipliers = state.get("prices", [0.0] * len(units))
        raised = [p + rate * v / (u or 1) ** 2 for p, v, u in zip(multipliers, violations, units, strict=True)]
        state["prices"] = [multiplier.tolist() for multiplier in raised]
        return raised

    def _step(
        self, expected: Array, mean: float, iterations: int, exactly: Callable[[Array, int], Array] | None = None
    ) -> None:
        settings = self.settings
        state = self.state
        agents = self.agents
        serial = settings.update == "serial-brouwer"
        iteration = state["iteration"]
        step = settings.step or (1.0 if serial else min(max(10 / iterations, 0.05), 0.5))

        def at(temperature: float, q: Array = self.q, expected: Array = expected) -> Array:
            return agents.updated(q, expected, temperature, settings.update, step, settings.floor)

        if settings.cooling:
            temperature = settings.cooling.temperature(iteration, state["spread"], mean)
        else:
            target = max(1 - (iteration + 1) / iterations, 0.0)
            scale = float(np.abs(expected).max()) or 1.0
            low, high = -12.0, 4.0  # of the log temperature, which is found by bisection
            for _ in range(12):
                middle = (low + high) / 2
                entropy = agents.normalized_entropy(at(scale * math.exp(middle)))
                low, high = (low, middle) if entropy > target else (middle, high)
            temperature = scale * math.exp(high)
        if not serial:
            self.q = at(temperature)
        else:  # with samples, only one agent can move before they are out of date
            for agent in self.rng.permutation(len(self.q)) if exactly else [iteration % len(self.q)]:
                own = exactly(self.q, agent) if exactly else expected[agent]
                self.q[agent] = at(temperature, self.q[[agent]], own[None])[0]
        state.update(q=self.q.tolist(), iteration=iteration + 1, temperature=temperature, mode_due=True)
