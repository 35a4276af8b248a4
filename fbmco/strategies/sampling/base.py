"""The base of the strategies that draw from a search distribution q."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from fbmco._utils.checks import check_count, check_number
from fbmco._utils.types import Array, Memory, Rng
from fbmco.errors import InvalidValue
from fbmco.mco import Chart, Masked, Mixture
from fbmco.mco.truncated_mixture import corrected, on_rows, uniform_like
from fbmco.provenance import GenerationRecord
from fbmco.space import Candidates, Space
from fbmco.space.sampling import keys
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.history import History
from fbmco.strategies.sampling.generations import Generations, masked_to_plain

_GUESS_WIDTH = 0.15


@dataclass(frozen=True)
class Fit:
    """A new q, what to record about it, and the strategy's memory."""

    q: Mixture
    diagnostics: Memory
    memory: Memory = field(default_factory=dict)
    fallback: str = ""  # the label of the model that took over, if one did
    trouble: str = ""
    record: GenerationRecord = field(default_factory=GenerationRecord)  # without q, which is yet to be masked


@dataclass(frozen=True, kw_only=True)
class SamplingStrategy(Strategy):
    """Draw from q, and fit a new one whenever `population` of its points have been evaluated.

    `guesses` are params on which q starts as broad peaks, in place of a design. `correction` fits q as
    it will be after masking to the feasible set, with a mask of `kappa` outside it; the points that are
    evaluated are feasible whatever `kappa` is. `restart` begins anew once the search has converged.
    """

    population: int | None = None
    guesses: Sequence[Mapping[str, Any] | Sequence[float]] = ()
    correction: bool = False
    kappa: float = 0.0
    restart: bool = True
    origin: ClassVar[str]

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count("population", self.population)
        check_number("kappa", self.kappa, low=0, high=1)
        if isinstance(self.guesses, Mapping):
            raise InvalidValue(f"guesses must be a list of params. Try guesses=[{self.guesses!r}].")

    @abstractmethod
    def _default_population(self, dim: int) -> int: ...

    @abstractmethod
    def _fit(self, generations: Generations, previous: Mixture, count: int, memory: Memory, rng: Rng) -> Fit:
        """Fit the next q. There are at least two different values since the restart."""

    def design_size(self, space: Space, budget: int | None) -> int:
        return 0 if len(self.guesses) else max(self._population(space), super().design_size(space, budget))

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        generations = Generations(history, Chart(history.space.whole))
        chart = generations.chart
        space = history.space.whole
        starts = generations.starts
        values = history.y[generations.finished[history.usable[generations.finished]]]
        if self.restart and self._converged(values, history):
            uniform = self._uniform(history, count, rng)
            return replace(uniform, diagnostics={"restart": True}, generation=GenerationRecord())
        if not starts and not generations.first_row and len(self.guesses):
            guesses = space.encode(space.clean(guess) for guess in self.guesses)
            return self._draw_new(history, Fit(Mixture.around(chart, guesses, _GUESS_WIDTH), {}), count, rng)
        if starts:
            due = int(np.sum(generations.finished >= starts[-1])) >= self._population(space)
        else:
            due = not generations.first_row or len(generations.finished) >= self.design_size(space, None)
        if len(values) and np.ptp(values) > 0 and (due or self._refits_for_pending(history)):
            stored = generations.latest.uncorrected or generations.latest.q
            previous = Mixture.from_plain(chart, stored) if stored else uniform_like(chart)
            return self._draw_new(history, self._fit(generations, previous, count, memory, rng), count, rng)
        if starts and not due:
            return replace(self._draw(history, generations.q(starts[-1]), count, rng), memory=memory)
        return self._uniform(history, count, rng)

    def _population(self, space: Space) -> int:
        return self.population or self._default_population(int(space.movable.sum()))

    def _refits_for_pending(self, history: History) -> bool:
        return False

    def _converged(self, values: Array, history: History) -> bool:
        """Whether most recent values equal the best, on the scale of the first ones. Noise never settles."""
        space = history.space.whole
        window = max(3 * self._population(space), 10 + 5 * int(space.movable.sum()))
        if history.noisy or len(values) <= 2 * window:
            return False
        heights = values - values.min()
        return bool(np.median(heights[-window:]) <= 1e-10 * np.median(heights[:window]))

    def _draw_new(self, history: History, fit: Fit, count: int, rng: Rng) -> Proposal:
        q = Masked.of(corrected(fit.q, rng, self.kappa) if self.correction else fit.q, rng)
        proposal = self._draw(history, q, count, rng)
        record = replace(fit.record, q=masked_to_plain(q), uncorrected=fit.q.to_plain() if self.correction else None)
        origin = f"{proposal.origin}, {fit.fallback}" if fit.fallback else proposal.origin
        return replace(
            proposal,
            origin=origin,
            memory=fit.memory,
            trouble=fit.trouble,
            diagnostics=fit.diagnostics,
            generation=record,
        )

    def _draw(self, history: History, q: Masked, count: int, rng: Rng) -> Proposal:
        if isinstance(history.space, Candidates):
            x, log_masses = on_rows(q.mixture, history.space, rng)
            x = x[np.argsort(-log_masses - rng.gumbel(size=len(x)))]  # draws without replacement
            if len(x := x[history.worth_trying(x)][:count]):
                return Proposal(x, self.origin, log_density=q.log_density(x))
        # In a discrete space q's likeliest points get used up, and the search goes on further out.
        for widening in (1.0, 1.0, 2.0, 4.0):
            x = replace(q, mixture=q.mixture.widened(widening)).sample(count + 8, rng)
            if history.space.is_restricted:
                x = history.space.snap(x)
                x = x[history.space.feasible(x)]
            x = x[history.worth_trying(x)]
            if not history.noisy:
                x = x[list({key: row for row, key in enumerate(keys(x))}.values())]
            if len(x := x[:count]):
                return Proposal(x, self.origin, log_density=q.log_density(x) if widening == 1 else None)
        return self._uniform(history, count, rng)

    def _uniform(self, history: History, count: int, rng: Rng) -> Proposal:
        x = history.random_points(1 if history.space.finite else count, rng)
        return Proposal(x, "exploration", log_density=np.zeros(len(x)))


def as_options(name: str, value: Any) -> tuple[Any, ...]:
    """Return one setting, or several to choose among."""
    options = tuple(value) if isinstance(value, Sequence) else (value,)
    if not options:
        raise InvalidValue(f"{name} needs at least one value.")
    return options
