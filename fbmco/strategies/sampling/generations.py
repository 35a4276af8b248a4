"""The search distributions that a study has drawn from, read back from its trials.

The first trial of a generation carries its q, so nothing is lost with a strategy's memory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmco._utils.types import Array, Indices, Memory
from fbmco.mco import Chart, Masked, Mixture
from fbmco.mco.importance_sample import Factual, Pooling
from fbmco.mco.truncated_mixture import log_volume
from fbmco.mco.weights import log_sum_exp
from fbmco.provenance import GenerationRecord
from fbmco.space import Candidates
from fbmco.strategies.history import History

_POOLED = 40  # generations in the mixture density; it bounds the cost, and older trials carry little weight
_LEAST_ACCEPTANCE = 0.05  # below this, a draw soon comes from a widened q


def masked_to_plain(q: Masked) -> Memory:
    return {**q.mixture.to_plain(), "log_mass": q.log_mass}


def masked_from_plain(chart: Chart, plain: Memory) -> Masked:
    return Masked(Mixture.from_plain(chart, plain), plain["log_mass"])


def own_log_densities(chart: Chart, plains: list[Memory], x: Array) -> Array:
    """Return the log density of each stored q at its own feasible point, all in one pass."""
    joined = {name: [row for q in plains for row in q[name]] for name in plains[0] if name != "log_mass"}
    owner = np.repeat(np.arange(len(plains)), [len(q["weights"]) for q in plains])
    joint = Mixture.from_plain(chart, joined).log_joint(chart.read(x))
    own = np.where(owner[:, None] == np.arange(len(x)), joint, -np.inf)
    return log_sum_exp(own, axis=0) - [q["log_mass"] for q in plains]


@dataclass(frozen=True)
class Generations:
    """The generations since the last restart."""

    history: History
    chart: Chart

    @cached_property
    def first_row(self) -> int:
        return max((row for row, each in self.history.generations.items() if each.q is None), default=0)

    @cached_property
    def starts(self) -> list[int]:
        """The first row of each generation that has a q."""
        return [row for row, each in self.history.generations.items() if each.q and row >= self.first_row]

    @property
    def latest(self) -> GenerationRecord:
        return self.history.generations[self.starts[-1]] if self.starts else GenerationRecord()

    @cached_property
    def finished(self) -> Indices:
        """The rows of the trials that have ended since the restart."""
        return self.first_row + np.flatnonzero(~(self.history.pending | self.history.ignored)[self.first_row :])

    def q(self, start: int) -> Masked:
        plain = self.history.generations[start].q
        assert plain is not None
        return masked_from_plain(self.chart, plain)

    def factual(self, pooling: Pooling, rows: Indices) -> Factual:
        """Return trials as an importance sample.

        One that was not drawn at random has no density of its own, so the mixture density stands in:
        that is how crowded its place is with other trials.
        """
        history = self.history
        log_density = history.log_density[rows]
        generation = np.searchsorted(self.starts, rows, side="right")
        pooled = np.isnan(log_density) | self._is_without_replacement
        if pooling == "mixture":
            pooled |= (generation == 0) | (generation > len(self.starts) - _POOLED)
        if pooled.any():
            members = generation if pooling != "mixture" else generation[pooled]
            log_density[pooled] = self._mixture_density(history.x[rows[pooled]], members)
        y = np.where(history.usable[rows], history.y[rows], np.inf)
        return Factual(history.x[rows], y, log_density, generation, pooling == "inverse-variance")

    def _mixture_density(self, x: Array, members: Indices) -> Array:
        """Return the density of all recent generations together, each by its size (Veach and Guibas, 1995)."""
        counts = np.bincount(members, minlength=len(self.starts) + 1)
        terms = [np.full(len(x), math.log(max(counts[0], 0.01)))]  # generation 0 is uniform
        if recent := [index for index in range(1, len(counts))[-_POOLED:] if counts[index]]:
            qs = [self.q(self.starts[index - 1]) for index in recent]
            log_draws = np.log(counts[recent])
            if self._is_without_replacement:
                log_draws -= [
                    self._log_acceptance(index, q, counts[index]) for index, q in zip(recent, qs, strict=True)
                ]
            log_shares = log_draws - [q.log_mass for q in qs]
            together = Mixture.average([q.mixture for q in qs], np.exp(log_shares - log_shares.max()))
            terms.append(together.log_density(x) + log_sum_exp(log_shares))
        log_total = log_sum_exp(np.array(terms), axis=0)
        if self._is_without_replacement:  # the chance of being drawn at all (Horvitz and Thompson, 1952)
            log_cells = self._log_cells(x)
            log_total = np.log(-np.expm1(-np.exp(log_total + log_cells))) - log_cells
        return log_total - math.log(len(members))

    @property
    def _is_without_replacement(self) -> bool:
        """Whether a draw can fall on a tried point, and is then rejected."""
        return self.chart.space.finite and not self.history.noisy

    def _log_acceptance(self, generation: int, q: Masked, count: int) -> float:
        """Return the log of the share of q's draws that were new, halfway through its generation."""
        tried = self.history.x[: self.starts[generation - 1] + count // 2]
        return math.log(max(1 - np.exp(q.log_density(tried) + self._log_cells(tried)).sum(), _LEAST_ACCEPTANCE))

    def _log_cells(self, x: Array) -> Array:
        """Return the log of each point's share of a finite space."""
        space, at = self.chart.space, self.chart.read(x)
        if isinstance(space, Candidates):
            return np.full(len(x), -math.log(space.count))
        widths = np.tile(1 / space.sizes, (len(x), 1))
        widths[:, self.chart.ordered] = at.below + at.above
        return np.log(widths, where=space.active(x) & space.movable, out=np.zeros_like(x)).sum(axis=1) - log_volume(
            self.chart
        )
