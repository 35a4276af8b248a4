"""Tell a change of the objective from noise: readings that disagree with the others wholesale, in one span of time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from fbmco._utils.types import Array, Mask
from fbmco.noise.model import NoiseModel
from fbmco.noise.regression import Regression
from fbmco.noise.variances import evenly
from fbmco.surrogates import Data, Surrogate, features

MIN_SPAN = 3  # readings; fewer are blunders
_MAX_EDGES = 200  # at which a span may start or end, besides the latest readings
# In standard deviations: of the offset under a model of all readings, and of each reading under one of the others.
_MIN_JOINT_SCORE, _MIN_OWN_SCORE = 4.0, 3.0


class Span(NamedTuple):
    """The readings from `start` up to `end` are off by about `size`, where `noise` is the most that noise gives."""

    start: int
    end: int
    size: float
    noise: float


def find_change(surrogate: Surrogate, model: NoiseModel) -> Span | None:
    """Find the likeliest span of readings with an offset, if the others contradict it and its place cannot explain it.

    A search moves on to where results are better, so a well or a step that it finds late looks much like a change.
    """
    data = model.data
    if len(data) < 3 * MIN_SPAN:
        return None
    joint = NoiseModel.fit(surrogate, data) if model.suspects.sum() >= MIN_SPAN else model
    evenly_noisy = np.where(joint.suspects, np.inf, np.mean(joint.noise))
    start, end, z = _likeliest_span(Regression(joint.regression.basis, joint.regression.y, evenly_noisy))
    if z < _MIN_JOINT_SCORE or _lies_apart(data, start, end):
        return None
    # The first few readings lie far apart and say little, so a long span after them is where the objective once was.
    lasting = end > 3 * start and contradicted_span(surrogate, data, end, len(data), model.suspects)
    return lasting or contradicted_span(surrogate, data, start, end, model.suspects)


def contradicted_span(surrogate: Surrogate, data: Data, start: int, end: int, suspects: Mask) -> Span | None:
    """Return the span if most of its readings disagree with the rest. The larger side is the judge of the smaller."""
    span = (np.arange(len(data)) >= start) & (np.arange(len(data)) < end)
    judged = span if span.sum() <= len(data) / 2 else ~span
    if judged.sum() < MIN_SPAN:
        return None
    clean = NoiseModel.fit(surrogate, data, judged | suspects)
    # The fewer readings the noise is estimated from, the further it may be underestimated.
    bar = float(special.stdtrit(np.median(clean.dof), special.ndtr(_MIN_OWN_SCORE)))
    is_off = judged & (np.abs(clean.held_out_scores) > bar)
    if is_off.sum() < max(MIN_SPAN, judged.sum() / 2):
        return None
    size = np.median(np.abs(data.y - clean.fitted)[is_off])
    return Span(start, end, float(size), float(np.median(clean.stderr[is_off])) * bar)


def _lies_apart(data: Data, start: int, end: int) -> bool:
    """Return whether a threshold on one parameter separates a span from nearly all other readings."""
    points = features(data.space, data.x)
    inside, outside = points[start:end], np.delete(points, np.s_[start:end], axis=0)
    beyond = np.maximum(np.mean(outside < inside.min(axis=0), axis=0), np.mean(outside > inside.max(axis=0), axis=0))
    return bool(beyond.max() > 0.9)


def _likeliest_span(regression: Regression) -> tuple[int, int, float]:
    """Scan all spans for the greatest z-score of an offset, by generalised least squares."""
    count, precisions = len(regression.y), regression.precisions
    edges = np.unique(np.r_[evenly(count + 1, _MAX_EDGES), np.arange(count)[-20:]])

    def up_to_edges(terms: Array) -> Array:
        return np.insert(np.cumsum(terms, axis=0), 0, 0, axis=0)[edges]

    scores, totals = up_to_edges(precisions * regression.residuals), up_to_edges(precisions)
    explained = up_to_edges(precisions[:, None] * regression.whitened)
    gram = explained @ explained.T
    information = totals - totals[:, None] - (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram)
    is_span = (edges[:, None] >= MIN_SPAN) & (edges - edges[:, None] >= MIN_SPAN) & (information > 0)
    z = np.abs(scores - scores[:, None]) / np.sqrt(np.where(is_span, information, np.inf))
    first, last = np.unravel_index(z.argmax(), z.shape)
    return int(edges[first]), int(edges[last]), float(z.max())
