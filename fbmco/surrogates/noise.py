"""Detect observation noise without replicates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist

from fbmco.surrogates.base import Data
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.likelihood import thinned
from fbmco.surrogates.gp.model import GP
from fbmco.surrogates.multi_output import column_of

_MIN_VALUES = 16
_MIN_LOG_ODDS = 4.0  # in nats: odds of about 50 to 1
_MIN_NOISE = 1e-4  # of the values' spread; a smaller nugget only absorbs a kink or rounding


def looks_exact(data: Data) -> bool:
    """Whether a GP that interpolates explains the values decisively better than one that expects noise."""
    if data.metrics:
        return looks_exact(column_of(data, data.metrics, 0))
    exact, noisy = (GP().fit(replace(thinned(data), noisy=noisy)).memory["loss"] for noisy in (False, True))
    return bool(exact + _MIN_LOG_ODDS < noisy)


def looks_noisy(data: Data) -> bool:
    """Whether a GP with a nugget explains the values decisively better than one that interpolates.

    A rugged exact function can look noisy too. Only a replicate tells the two apart.
    """
    if len(data) < _MIN_VALUES:
        return False
    if data.metrics:
        columns = (column_of(data, data.metrics, column) for column in range(len(data.metrics.lower)))
        return any(looks_noisy(column) for column in columns if len(np.unique(column.y)) > 2)
    # The first values give the scale, as the later ones may have converged.
    scale = np.median(data.y[:5] - data.y.min())
    data = replace(thinned(data), noisy=None)
    try:
        smoothing = GP(nugget=True).fit(data)
        noise = math.sqrt(smoothing.noise) / float(smoothing.warp.slope(data.y).max())
        # Noise would show between the closest points too, whereas a poor model's error does not.
        closest = np.argsort(pdist(features(data.space, data.x)))[:5]
        if noise < _MIN_NOISE * scale or np.median(pdist(data.y[:, None], "cityblock")[closest]) < noise / 5:
            return False
        return bool(GP(nugget=False).fit(data).memory["loss"] > smoothing.memory["loss"] + _MIN_LOG_ODDS)
    except Exception:  # whatever broke the GP must not cost the user a trial or the result
        return False
