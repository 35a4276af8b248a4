"""A probit GP classifier for a binary constraint, which is the sign of a smooth latent function.

A regression on the labels needs a short lengthscale at the boundary, and so reverts to its prior close by.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from fbmco._utils.types import Array
from fbmco.surrogates.base import Data
from fbmco.surrogates.features import features
from fbmco.surrogates.gp.kernels import Kernel
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.warp import Warp

_ITERATIONS = 40
_DAMPING = 0.5
_OFFSET_VARIANCE = 100.0  # stands for the free constant mean
_LATENT_NOISE = {True: 0.1, False: 1e-3}  # standard deviations, for noisy and for exact labels


def is_binary(data: Data) -> bool:
    levels = np.unique(data.y)
    return data.pivot is not None and len(data) > len(levels) == 2 and bool(levels[0] < data.pivot < levels[1])


def fit_probit(data: Data, kernel: Kernel) -> GPPosterior:
    """Fit a latent GP that is 0 at the threshold. Labels say little about a kernel, so it keeps its prior mode."""
    assert data.pivot is not None
    inputs = kernel.embed(features(data.space, data.x))
    gram = kernel.cross(kernel.start, inputs, inputs) + _OFFSET_VARIANCE
    values, errors = sites(gram, np.sign(data.y - data.pivot), _LATENT_NOISE[bool(data.noisy)])
    warp = Warp(low=data.pivot, scale=float(np.ptp(data.y)) / 2)
    return GPPosterior(replace(data, y=values, stderr=errors), warp, kernel, kernel.start, 0.0, {})


def sites(gram: Array, signs: Array, latent_noise: float) -> tuple[Array, Array]:
    """Return the means and standard deviations of the Gaussian sites, by expectation propagation.

    These are Eqs. 3.56 to 3.59 of Rasmussen and Williams (2006), for all points at once.
    """
    precisions = np.full(len(signs), 1.0)
    weighted = signs.astype(float)  # the sites' means times their precisions
    for _ in range(_ITERATIONS):
        # Leaving one site out of a regression gives its cavity (Eq. 5.12).
        inverse = np.linalg.inv(gram + np.diag(1 / precisions))
        variance = np.maximum(1 / inverse.diagonal() - 1 / precisions, 1e-12)
        mean = weighted / precisions - inverse @ (weighted / precisions) / inverse.diagonal()
        spread = np.sqrt(variance + latent_noise**2)
        z = signs * mean / spread
        ratio = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(z, 25) / math.sqrt(2))  # φ(z) / Φ(z)
        shrinkage = np.clip(ratio * (z + ratio), 1e-9, 1 - 1e-9) / spread**2
        new_precisions = np.maximum(shrinkage / (1 - variance * shrinkage), 1e-4)
        tilted_mean = mean + signs * variance * ratio / spread
        new_weighted = tilted_mean * (1 / variance + new_precisions) - mean / variance
        precisions += _DAMPING * (new_precisions - precisions)
        weighted += _DAMPING * (new_weighted - weighted)
    return weighted / precisions, precisions**-0.5
