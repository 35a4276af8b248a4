"""Maximisers of an acquisition function over the feasible set."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fbmco._utils.checks import check_count
from fbmco._utils.types import Array, Rng
from fbmco.acquisition.ascent import ascend
from fbmco.space import Candidates, Space, sample
from fbmco.space.sampling import is_new, keys, perturb
from fbmco.surrogates.base import Score

_CANDIDATE_ROUNDS = 3


class Maximizer(ABC):
    """The base of optimisers of acquisition functions. Implement `search`."""

    @abstractmethod
    def search(self, score: Score, space: Space, hints: Array, rng: Rng) -> tuple[Array, Array]:
        """Search the feasible set for high scores.

        Args:
            score: The acquisition function, from points of shape (n, d) to scores of shape (n,).
            space: The search space.
            hints: The best evaluated points, to start from, shape (m, d).
            rng: The random generator.

        Returns:
            Feasible points of shape (k, d) and their scores of shape (k,), in any order. The runners-up matter too, as
                the caller may have to pass over a point that was already tried.
        """


@dataclass(frozen=True)
class RandomSearch(Maximizer):
    """Maximise an acquisition function by scoring uniform random feasible points.

    Args:
        candidates: The number of points.

    Raises:
        InvalidValue: If `candidates` is below 1.
    """

    candidates: int = 2000

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates)

    def search(self, score: Score, space: Space, hints: Array, rng: Rng) -> tuple[Array, Array]:
        x = sample(space, self.candidates, rng)
        return x, score(x)


@dataclass(frozen=True)
class Direct(Maximizer):
    """Maximise an acquisition function by SciPy's DIRECT (Jones et al., 1993), for spaces of a few dimensions.

    Args:
        evaluations: About how many points DIRECT may score.

    Raises:
        InvalidValue: If `evaluations` is below 1.
    """

    evaluations: int = 500

    def __post_init__(self) -> None:
        check_count("evaluations", self.evaluations)

    def search(self, score: Score, space: Space, hints: Array, rng: Rng) -> tuple[Array, Array]:
        # Random points give infeasible boxes a bad value on the right scale, and DIRECT may find no others.
        found = [RandomSearch(64).search(score, space, hints, rng)]
        worst = found[0][1].min()

        def loss(point: Array) -> float:
            x = space.snap(point[None])
            if not space.feasible(x)[0]:
                return float(-worst)
            found.append((x, score(x)))
            return float(-found[-1][1][0])

        optimize.direct(loss, [(0.0, 1.0)] * len(space), maxfun=self.evaluations)
        return _joined(found)


@dataclass(frozen=True)
class MultiStart(Maximizer):
    """The default maximiser of acquisition functions: score random points, then optimise locally from the best.

    Discrete and conditional parameters climb by local search. Real ones follow the gradient: by L-BFGS-B, or by SLSQP
    under linear constraints. Where the gradient is no guide, as on a forest or along a predicate, they too climb by
    local search.

    Args:
        candidates: The number of random points, half of them uniform and half near the best trials; at least 2.
        starts: The number of local optimisations, shared between those halves and rounded up to be even.

    Raises:
        InvalidValue: If an argument is outside its range.
    """

    candidates: int = 1000
    starts: int = 4

    def __post_init__(self) -> None:
        check_count("candidates", self.candidates, least=2)
        check_count("starts", self.starts)

    def search(self, score: Score, space: Space, hints: Array, rng: Rng) -> tuple[Array, Array]:
        if isinstance(space, Candidates):
            return self._search_candidates(space, score, hints, rng)
        half = self.candidates // 2
        uniform = sample(space, half, rng)
        near = neighbours(space, rng.choice(hints, half), rng)
        near = near[space.feasible(near)]
        found = [(x, score(x)) for x in (uniform, near) if len(x)]
        # Starts from both kinds, since those near a hint score higher but share one peak.
        tops = [np.argsort(-scores)[: math.ceil(self.starts / 2)] for _, scores in found]
        x, scores = _joined([(x[top], scores[top]) for (x, scores), top in zip(found, tops, strict=True)])

        if np.any(space.movable & ~space.continuous):
            x, scores = _local_search(score, space, x, scores, rng)
            found.append((x, scores))
        if not space.finite:
            climbed = ascend(score, space, x)
            stuck = np.array_equal(climbed, x)
            found.append((climbed, score(climbed)))
            if stuck or space.predicates:
                found.append(_local_search(score, space, *found[-1], rng))
        return _joined(found)

    def _search_candidates(self, rows: Candidates, score: Score, hints: Array, rng: Rng) -> tuple[Array, Array]:
        """Score all candidates if that is affordable, and otherwise a sample and then the neighbours of the best."""
        x = rows.some(4 * self.candidates if rows.count <= 4 * self.candidates else self.candidates, rng)
        found = x, score(x)
        centres = np.unique(hints, axis=0)[: self.starts]
        for _ in range(_CANDIDATE_ROUNDS * (len(x) < rows.count)):
            centres = np.vstack([centres, found[0][np.argsort(-found[1])[: self.starts]]])
            x = rows.near(centres, self.candidates // 16 + 1)
            x = x[is_new(x, set(keys(found[0])))]
            found = add_candidates(found, x, score, rows)
            centres = centres[:0]
        return found


def add_candidates(found: tuple[Array, Array], x: Array, score: Score, space: Space) -> tuple[Array, Array]:
    """Score the feasible points among `x`, and add them to those `found`."""
    x = x[space.feasible(x)] if len(x) else x
    return _joined([found, (x, score(x))]) if len(x) else found


def neighbours(space: Space, x: Array, rng: Rng) -> Array:
    return perturb(space, x, 10 ** rng.uniform(-2.5, -0.5, (len(x), 1)), rng)


def _local_search(score: Score, space: Space, x: Array, scores: Array, rng: Rng) -> tuple[Array, Array]:
    """Move each point to the best of its random neighbours, for some rounds or until none is better."""
    x = x.copy()
    scores = scores.copy()
    rows = np.arange(len(x))
    tries = 32 + 2 * len(space)
    for _ in range(4 + len(space) // 2):
        moved = neighbours(space, np.repeat(x, tries, axis=0), rng)
        feasible = space.feasible(moved)
        found = np.full(len(moved), -np.inf)
        if feasible.any():
            found[feasible] = score(moved[feasible])
        best = rows * tries + found.reshape(-1, tries).argmax(axis=1)
        better = found[best] > scores
        if not better.any():
            break
        x[better] = moved[best[better]]
        scores[better] = found[best[better]]
    return x, scores


def _joined(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.vstack([x for x, _ in found]), np.concatenate([scores for _, scores in found])
