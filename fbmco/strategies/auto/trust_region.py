"""The default's local step: fit-based sampling around the best trial."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fbmco._utils.types import Array, Indices, Memory, Rng
from fbmco.acquisition import ExpectedImprovement
from fbmco.acquisition.ascent import ascend
from fbmco.acquisition.functions import Score
from fbmco.acquisition.maximizers import with_more
from fbmco.space import Candidates, Space
from fbmco.strategies.auto.models import MOST_VALUES, LocalModel, plain_axes
from fbmco.strategies.base import Proposal
from fbmco.strategies.bayesian import expected_gain
from fbmco.strategies.failure_model import MIN_DISTANCE, FailureModel, nearest_distances
from fbmco.strategies.history import History
from fbmco.surrogates import Data, Posterior
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.solvers import solved_points

LOCAL = "local"
_FICTITIOUS = 1000
_VIEW = 2.0  # in reaches; further out, curvature stands out from the slope
_ELITE = 0.15  # a fictitious sample's weight falls by e over this share of the ranks
_REACH = 0.8  # below 1, so that steps which fail crowd the centre and the reach shrinks
_GROWTH = 3.0  # the reach grows by this for a success at its edge, by its square for a second in a row, and so on
_PROBE = 0.1  # in reaches: the least length of a step that promises no gain
_CONVERGED = 1e-6  # of the cube; differences in value below this are rounding


@dataclass(frozen=True)
class Neighbourhood:
    """The search distribution q: a Gaussian on the best point, whose `shape` has determinant 1."""

    space: Space
    centre: Array
    shape: Array
    reach: float

    @functools.cached_property
    def _root(self) -> Array:
        return _power(self.shape, 0.5)

    def points(self, offsets: Array) -> Array:
        """Snapped points for whitened offsets along the plain axes, in units of the reach."""
        x = np.tile(self.centre, (len(offsets), 1))
        x[:, plain_axes(self.space)] += self.reach * offsets @ self._root
        return self.space.snap(x)

    def lengths(self, x: Array) -> Array:
        """How far points lie from the centre, in units of the reach."""
        offsets = (x - self.centre)[:, plain_axes(self.space)]
        return np.linalg.norm(np.linalg.solve(self._root, offsets.T), axis=0) / self.reach

    def reshaped(self, posterior: Posterior, rate: float, rng: Rng) -> Neighbourhood:
        """Part of the way to the spread of q's best fictitious samples, each valued by a posterior draw."""
        dim = len(self.shape)
        normals = rng.standard_normal((_FICTITIOUS // 2, dim))
        normals = np.vstack([normals, -normals])
        ranks = np.argsort(np.argsort(posterior.draw_apart(self.points(_VIEW * normals / math.sqrt(dim)), rng)))
        weights = np.exp(-ranks / (_ELITE * _FICTITIOUS))
        # About the centre, not about their own mean, so that q stretches along a slope.
        spread = (normals.T * weights) @ normals
        return replace(self, shape=_power(self._root @ _power(spread, rate) @ self._root, 1))

    def search(self, score: Score, rng: Rng) -> tuple[Array, Array]:
        """Feasible points within reach, and their scores."""
        dim = len(self.shape)

        def in_ball(unit: Array) -> Array:
            offsets = 2 * unit - 1
            return self.points(offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1))

        offsets = rng.standard_normal((300, dim))
        unit = (1 + offsets * rng.random((300, 1)) ** 2 / np.linalg.norm(offsets, axis=1, keepdims=True)) / 2
        x = in_ball(unit)
        scores = np.where(self.space.feasible(x), score(x), -np.inf)
        start = unit[[scores.argmax()]]
        end = ascend(lambda u: score(in_ball(u)), _cube(dim), start)
        # The climb knows nothing of the constraints, so points on its way stand by.
        climbed = in_ball(start + np.array([[1], [0.7], [0.3]]) * (end - start))
        x = np.vstack([x, climbed])
        scores = np.r_[scores, np.where(self.space.feasible(climbed), score(climbed), -np.inf)]
        return x[scores > -np.inf], scores[scores > -np.inf]


def can_descend(history: History) -> bool:
    """Whether there are local steps at all. Under noise a neighbourhood has too few values to average it out.

    They need one best trial. Along a front of several, global steps gain more; with limits alone there is no best.
    """
    space = history.space
    if isinstance(space, Candidates):
        return False
    if history.metrics and history.objectives != 1 and len(history.metrics.front) > min(history.objectives, 1):
        return False
    return not history.noisy and not space.fixed and history.informative and bool(plain_axes(space).any())


def local_step(history: History, origin: str, rate: float, whole_memory: Memory, rng: Rng) -> Proposal | None:
    """None if there is nothing to gain here: the basin has converged, is flat, is used up, or has a pending trial.

    Each `origin` keeps its own q in the memory.
    """
    space = history.space
    memory = whole_memory.get(origin, {})
    data = history.data(memory.get("model"))
    plain = plain_axes(space)
    centre = data.x[data.best]
    dim = int(plain.sum())
    shape = np.array(memory["shape"]) if np.shape(memory.get("shape", ())) == (dim, dim) else np.eye(dim)
    whitening = _power(shape, -0.5)
    distances = np.linalg.norm((data.x - centre)[:, plain] @ whitening, axis=1)
    near = _neighbours(data, centre, distances)
    # Long steps that succeed thin the neighbourhood, and failures crowd it.
    at_centre = np.all(data.x == centre, axis=1).sum()
    reach = _REACH * np.sort(distances[near])[min(dim + at_centre, len(near) - 1)]
    run = memory.get("run", 0) if memory.get("row") == history.best else 0  # successes in a row at the edge
    if run > 1:
        reach = min(max(reach, memory["reach"] * _GROWTH ** (run - 1)), max(reach, 0.5))
    if reach < _CONVERGED or not data.take(near).informative:
        return None
    q = Neighbourhood(space, centre, shape, reach)
    screen = FailureModel(history, whole_memory)
    as_wide_as_the_cube = math.sqrt(12 * np.mean(distances[near] ** 2) / dim)

    def choose(posterior: Posterior) -> Proposal | None:
        reshaped = q.reshaped(posterior, rate, rng)
        informed = posterior.believing(history.unsettled_near(centre))
        score = screen.guard(ExpectedImprovement().scorer(informed, rng))
        solved = solved_points(informed, centre, reach, lambda x: 1 - reshaped.lengths(x) ** 2)
        x, scores = with_more(reshaped.search(score, rng), solved, score, space)
        if not (new := history.worth_trying(x)).any():
            return None
        point = screen.best(x[new], scores[new], rng)
        # On a bound a sure model would only step back by its jitter, which shows nothing and crowds the centre.
        at_point, at_centre = posterior.predict(np.vstack([point, centre]))[0]
        if at_point >= at_centre and (far := new & (reshaped.lengths(x) >= _PROBE)).any():
            point = screen.best(x[far], scores[far], rng)
        # Only recent trials count, so that one which is never told does not block its basin for good.
        if nearest_distances(history, point, history.x[-32:][history.pending[-32:]])[0] < MIN_DISTANCE:
            return None
        remembered = {
            "shape": reshaped.shape.tolist(),
            "model": posterior.memory,
            "row": len(history),
            "reach": reach,
            "run": run + 1 if reshaped.lengths(point)[0] > 0.9 else 0,
        }
        new_memory = whole_memory | screen.memory | {origin: remembered}
        return Proposal(point, origin, new_memory, expected_gain=expected_gain(posterior, point))

    in_frame = LocalModel(centre[plain], whitening / as_wide_as_the_cube)
    proposal, model, trouble = with_fallback(in_frame, data.take(near), choose)
    return proposal and replace(proposal, origin=f"{origin}, {model}" if trouble else origin, trouble=trouble)


def _neighbours(data: Data, centre: Array, distances: Array) -> Indices:
    """Enough of the nearest trials to fit a quadratic with some to spare. Another choice is half the cube away."""
    dim = len(data.space)
    count = min(max(8 * dim, 3 * (dim + 1) * (dim + 2) // 4), MOST_VALUES)
    differing = np.sum((data.x != centre)[:, ~plain_axes(data.space)], axis=1)
    return np.argsort(distances**2 + differing / 4, kind="stable")[:count]


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a covariance matrix, scaled to determinant 1."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-10 * values[-1])
    return (vectors * (values / np.exp(np.log(values).mean())) ** exponent) @ vectors.T


@functools.cache
def _cube(dim: int) -> Space:
    return Space([(0, 1)] * dim)
