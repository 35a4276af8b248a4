"""Expected hypervolume improvement, in closed form and in log space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from fbmco._utils.types import Array
from fbmco.problem.pareto import Boxes
from fbmco.surrogates.normal import log_difference, log_expected_improvement
from fbmco.surrogates.warp import Warp


class HypervolumeImprovement:
    """The log expected volume of the boxes that a point dominates, if its warped objectives are independent normals.

    A box contributes the product of its expected sides, and the side from l to u is EI(u) - EI(l) (Yang et al., 2019).
    Volume is in the objectives' own units: between the boxes' edges each warp is taken to be linear.
    """

    def __init__(self, boxes: Boxes, warps: Sequence[Warp]) -> None:
        self._axes = []
        for lower, upper, warp in zip(boxes.lower.T, boxes.upper.T, warps, strict=True):
            edges, places = np.unique(np.r_[-np.inf, lower, upper], return_inverse=True)
            warped = warp.forward(edges[1:])
            middles = warp.inverse(np.r_[warped[0], (warped[1:] + warped[:-1]) / 2])
            self._axes.append((warped, -np.log(warp.slope(middles)), *np.split(places[1:], 2)))

    def __call__(self, mean: Array, std: Array) -> Array:
        """Score points by their means and standard deviations, both (n, objectives)."""
        nothing = np.full((len(mean), 1), -np.inf)
        volumes = np.zeros_like(nothing)
        for column, (edges, log_stretch, lower, upper) in enumerate(self._axes):
            gains = log_expected_improvement(edges - mean[:, [column]], std[:, [column]])
            steps = log_difference(gains, np.hstack([nothing, gains[:, :-1]])) + log_stretch
            up_to_edge = np.hstack([nothing, np.logaddexp.accumulate(steps, axis=1)])
            volumes = volumes + log_difference(up_to_edge[:, upper], up_to_edge[:, lower])
        return special.logsumexp(volumes, axis=1)
