"""The initial design, ahead of any strategy."""

from __future__ import annotations

import numpy as np

from fbmco._types import Rng
from fbmco.space import Design
from fbmco.space.sampling import is_new
from fbmco.strategies.core.base import Proposal
from fbmco.strategies.core.history import History

DESIGN = "design"


def design_point(design: Design, size: int, history: History, design_rng: Rng, rng: Rng) -> Proposal:
    """The design's next point. `design_rng` starts the same for every point of a study.

    Excluded trials leave places to fill after the design's last point, and a further design fills them.
    """
    space = history.space
    rounds, index = divmod(history.origins.count(DESIGN), size)
    points = design.points(size, len(space), design_rng.spawn(rounds)[-1] if rounds else design_rng)
    point = space.snap(points[[index]])
    if space.linear.equalities.any() or not (space.feasible(point)[0] and is_new(point, history.seen)[0]):
        point = history.random_points(1, rng)
    return Proposal(point, DESIGN, log_density=np.zeros(1))
