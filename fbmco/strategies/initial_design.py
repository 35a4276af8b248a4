"""The initial design, ahead of any strategy."""

from __future__ import annotations

import numpy as np

from fbmco._utils.types import Array, Rng
from fbmco.space import Design
from fbmco.space.sampling import is_new, nearest
from fbmco.strategies.base import Proposal
from fbmco.strategies.history import History


def design_point(design: Design, size: int, history: History, design_rng: Rng, rng: Rng) -> Proposal:
    """Return the design's next point. `design_rng` starts the same for every point of a study.

    Excluded trials leave positions to fill after the design's last point, and a further design fills them.
    """
    space = history.space
    rounds, index = divmod(history.roles.count("design"), size)
    count = index + 1 if design._is_sequence else size
    points = design.points(count, len(space), design_rng.spawn(rounds)[-1] if rounds else design_rng)
    point = nearest(space, points[[index]])
    if space.descriptors and index:
        point = nearest(space, _diversify_choices(point, history, rng))
    if space.linear.equalities.any() or not (space.feasible(point)[0] and is_new(point, history.seen)[0]):
        point = history.random_points(1, rng)
    return Proposal(point, "design", log_density=np.zeros(1), role="design")


def _diversify_choices(point: Array, history: History, rng: Rng) -> Array:
    """Redraw each choice that has descriptors, favouring those far from all that were tried."""
    point = point.copy()
    for column, positions in history.space.descriptors.items():
        tried = positions[np.clip((history.x[:, column] * len(positions)).astype(int), 0, len(positions) - 1)]
        odds = np.min([np.sum((positions - position) ** 2, axis=1) for position in tried[-32:]], axis=0) ** 2
        if odds.any():
            point[0, column] = (rng.choice(len(positions), p=odds / odds.sum()) + 0.5) / len(positions)
    return point
