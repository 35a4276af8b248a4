"""Local proposals in a trust region around the best trial, whose shape is learned from fictitious samples."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fbmco._utils.types import Array, Indices, Memory, Rng
from fbmco.acquisition.ascent import ascend
from fbmco.acquisition.maximizers import add_candidates
from fbmco.provenance import Role
from fbmco.space import Candidates, Space
from fbmco.space.sampling import is_new, keys
from fbmco.strategies.auto.settings import DEFAULTS, AutoSettings
from fbmco.strategies.base import Proposal
from fbmco.strategies.choosing import Chooser, Improvement
from fbmco.strategies.failure_model import MIN_DISTANCE
from fbmco.strategies.history import History
from fbmco.surrogates import Data, Posterior
from fbmco.surrogates.base import Score
from fbmco.surrogates.fitting import with_fallback
from fbmco.surrogates.gp.default_models import LocalModel, ordered_axes


@dataclass(frozen=True)
class TrustRegion:
    """An ellipsoid around the best point. `shape` is the covariance of a search distribution q, with determinant 1."""

    space: Space
    centre: Array
    shape: Array
    radius: float
    settings: AutoSettings = DEFAULTS

    @property
    def spacing(self) -> float:
        narrowest = math.sqrt(np.linalg.eigvalsh(self.shape)[0])
        return min(self.settings.local_spacing * self.radius * narrowest, MIN_DISTANCE)

    @functools.cached_property
    def _root(self) -> Array:
        return _unit_power(self.shape, 0.5)

    def points(self, offsets: Array) -> Array:
        """Return snapped points for whitened offsets along the ordered axes, given in units of the radius."""
        x = np.tile(self.centre, (len(offsets), 1))
        x[:, ordered_axes(self.space)] += self.radius * offsets @ self._root
        return self.space.snap(x)

    def distances(self, x: Array) -> Array:
        """Return the Mahalanobis distances from the centre, in units of the radius."""
        offsets = (x - self.centre)[:, ordered_axes(self.space)]
        return np.linalg.norm(np.linalg.solve(self._root, offsets.T), axis=0) / self.radius

    def reshaped(self, posterior: Posterior, rng: Rng) -> TrustRegion:
        """Move the shape toward the covariance of q's elite fictitious samples, each valued by a posterior draw."""
        dim, settings = len(self.shape), self.settings
        normals = rng.standard_normal((settings.fictitious_samples // 2, dim))
        normals = np.vstack([normals, -normals])
        x = self.points(settings.sample_radius * normals / math.sqrt(dim))
        ranks = np.argsort(np.argsort(posterior.draw_apart(x, rng)))
        weights = np.exp(-ranks / (settings.elite_share * settings.fictitious_samples))
        # About the centre, not about their own mean, so that q stretches along a slope.
        spread = (normals.T * weights) @ normals
        return replace(self, shape=_unit_power(self._root @ _unit_power(spread, settings.shape_rate) @ self._root, 1))

    def around(self, x: Array, rng: Rng) -> Array:
        """Draw clouds at several radii."""
        offsets = np.linalg.solve(self._root, (x - self.centre)[:, ordered_axes(self.space)].T).T / self.radius
        offsets += 10 ** rng.uniform(-1, 0.3, (len(x), 1)) * rng.standard_normal(offsets.shape) / len(self.shape) ** 0.5
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        return self.points(offsets / np.maximum(lengths, 1))

    def search(self, score: Score, posterior: Posterior, hints: Array, rng: Rng) -> tuple[Array, Array]:
        extra = posterior.extra_candidates(self.centre[None], self.radius, lambda x: 1 - self.distances(x) ** 2)
        x, scores = add_candidates(self._ascended(score, rng), extra, score, self.space)
        if len(x):
            # On a bound a confident model would step back by its jitter, which shows nothing and crowds the centre.
            new = is_new(x, set(keys(posterior.data.x)))
            at_best, at_centre = posterior.predict(
                np.vstack([x[np.where(new, scores, -np.inf).argmax()], self.centre])
            )[0]
            if at_best >= at_centre and (far := new & (self.distances(x) >= self.settings.min_step)).any():
                return x[far], scores[far]
        return x, scores

    def _ascended(self, score: Score, rng: Rng) -> tuple[Array, Array]:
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
        # The ascent ignores the constraints, so points along its path are candidates too.
        ascended = in_ball(start + np.array([[1], [0.7], [0.3]]) * (end - start))
        x = np.vstack([x, ascended])
        scores = np.r_[scores, np.where(self.space.feasible(ascended), score(ascended), -np.inf)]
        return x[scores > -np.inf], scores[scores > -np.inf]


def suits_trust_region(history: History) -> bool:
    """Whether local proposals can help. Under noise a neighbourhood has too few values to average it out.

    They need one incumbent. Along a Pareto front, global proposals gain more; with constraints alone there is none.
    """
    space = history.space
    if isinstance(space, Candidates):
        return False
    if history.objectives != 1 and len(history.table.front) > min(history.objectives, 1):
        return False
    return not history.noisy and not space.is_restricted and history.informative and bool(ordered_axes(space).any())


def propose_locally(
    history: History, role: Role, settings: AutoSettings, count: int, all_memory: Memory, rng: Rng, in_flight: int = 1
) -> Proposal | None:
    """Maximise a local model's expected improvement within the trust region. Each `role` has its own region.

    Return None if there is nothing to gain: the basin has converged, is flat, or is used up.
    """
    space = history.space
    memory = all_memory.get(role, {})
    data = replace(history.data(memory.get("model")), is_for_batch=count > 1)
    ordered = ordered_axes(space)
    centre = data.x[data.best]
    dim = int(ordered.sum())
    shape = np.array(memory["shape"]) if np.shape(memory.get("shape", ())) == (dim, dim) else np.eye(dim)
    whitening = _unit_power(shape, -0.5)
    distances = np.linalg.norm((data.x - centre)[:, ordered] @ whitening, axis=1)
    near = _neighbours(data, centre, distances, settings.max_training_points, in_flight - 1)
    # Long steps that succeed thin the neighbourhood, and failures crowd it.
    at_centre = np.all(data.x == centre, axis=1).sum()
    for_batch = int(min(in_flight - 1, settings.batch_neighbours * math.sqrt(in_flight - 1)))
    radius = settings.radius_factor * np.sort(distances[near])[min(dim + at_centre + for_batch, len(near) - 1)]
    streak = memory.get("run", 0) if memory.get("row") == history.best else 0  # successes in a row at the edge
    if streak > 1:
        radius = min(max(radius, memory["reach"] * settings.radius_growth ** (streak - 1)), max(radius, 0.5))
    if radius < settings.min_radius or not data.take(near).informative:
        return None
    region = TrustRegion(space, centre, shape, radius, settings)
    chooser = Chooser(history, all_memory)
    neighbourhood_width = math.sqrt(12 * np.mean(distances[near] ** 2) / dim)

    def maximize_improvement(posterior: Posterior) -> Proposal | None:
        reshaped = region
        for _ in range(min(count, settings.max_reshapes)):
            reshaped = reshaped.reshaped(posterior, rng)
        if not len(points := chooser.choose(posterior, Improvement(), reshaped, count, rng)):
            return None
        state = {
            "shape": reshaped.shape.tolist(),
            "model": posterior.memory,
            "row": len(history),
            "reach": radius,
            "run": streak + 1 if reshaped.distances(points)[0] > 0.9 else 0,
        }
        new_memory = all_memory | chooser.memory | {role: state}
        return Proposal(points, role, new_memory, expected_gain=posterior.expected_gain_at(points[:1]), role=role)

    local_model = LocalModel(centre[ordered], whitening / neighbourhood_width, settings)
    proposal, model, trouble = with_fallback(local_model, data.take(near), maximize_improvement)
    return proposal and replace(proposal, origin=f"{role}, {model}" if trouble else role, trouble=trouble)


def _neighbours(data: Data, centre: Array, distances: Array, max_count: int, more: int) -> Indices:
    """Select enough neighbours for a quadratic, and `more`. A different category counts as a distance of 1/2."""
    dim = len(data.space)
    count = min(max(8 * dim, 3 * (dim + 1) * (dim + 2) // 4) + more, max_count)
    differing = np.sum((data.x != centre)[:, ~ordered_axes(data.space)], axis=1)
    return np.argsort(distances**2 + differing / 4, kind="stable")[:count]


def _unit_power(matrix: Array, exponent: float) -> Array:
    """Return a power of a covariance matrix, scaled to determinant 1."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-10 * values[-1])
    return (vectors * (values / np.exp(np.log(values).mean())) ** exponent) @ vectors.T


@functools.cache
def _cube(dim: int) -> Space:
    return Space([(0, 1)] * dim)
