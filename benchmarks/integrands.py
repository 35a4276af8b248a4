"""Integrands with known means, for measuring how often an interval holds the truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import cos, exp, expm1, gamma, log, pi, sin, sqrt
from typing import Any

import numpy as np
from scipy import integrate, stats

from fbmco._types import Array

NORMAL, UNIFORM = stats.norm(), stats.uniform()


@dataclass(frozen=True)
class Integrand:
    f: Callable[..., Array]  # takes an array for each input
    distribution: list[Any]
    truth: float
    smooth: bool = False
    proposal: list[Any] | None = None


def quadrature(f: Callable[[float], float], distribution: Any) -> float:
    return integrate.quad(lambda x: f(x) * distribution.pdf(x), *distribution.support(), epsabs=1e-13, epsrel=1e-13)[0]


def call_price(spot: float, strike: float, volatility: float) -> float:
    """The mean of (spot exp(volatility Z - volatility² / 2) - strike)⁺, by Black and Scholes's formula."""
    upper = log(spot / strike) / volatility + volatility / 2
    return spot * NORMAL.cdf(upper) - strike * NORMAL.cdf(upper - volatility)


# The interval was designed on these.
DEVELOPMENT = {
    "exp(Z)": Integrand(np.exp, [NORMAL], exp(0.5), smooth=True),
    "Call option": Integrand(
        lambda z: np.maximum(100 * np.exp(0.2 * z - 0.02) - 105, 0), [NORMAL], call_price(100, 105, 0.2)
    ),
    "exp(Z / 2) U": Integrand(
        lambda z, u: np.exp(z) * u, [stats.norm(0, 0.5), stats.uniform(0, 2)], exp(1 / 8), smooth=True
    ),
    "P(Z > 3)": Integrand(lambda z: 1.0 * (z > 3), [NORMAL], NORMAL.sf(3)),
    "P(Z > 3), shifted proposal": Integrand(lambda z: 1.0 * (z > 3), [NORMAL], NORMAL.sf(3), False, [stats.norm(3)]),
    "exp(Z), wide proposal": Integrand(np.exp, [NORMAL], exp(0.5), True, [stats.norm(0.5, 1.3)]),
    "Hyperbola of Student's t(4)": Integrand(
        lambda t: np.hypot(1, t), [stats.t(4)], quadrature(lambda t: np.hypot(1, t), stats.t(4)), smooth=True
    ),
    "Power of a lognormal": Integrand(lambda x: x**1.5, [stats.lognorm(0.8)], exp(0.72), smooth=True),
    "Larger of two exponentials": Integrand(np.maximum, [stats.expon()] * 2, 1.5),
    "Cosine of three normals": Integrand(
        lambda *z: np.cos(1 + sum(z) / 2), [NORMAL] * 3, cos(1) * exp(-3 / 8), smooth=True
    ),
    "Narrow peak": Integrand(
        lambda u, v: np.exp(-50 * ((u - 0.5) ** 2 + (v - 0.5) ** 2)),
        [UNIFORM] * 2,
        pi / 50 * (1 - 2 * NORMAL.sf(5)) ** 2,
        smooth=True,
    ),
    "Pole at the edge": Integrand(lambda u: u**-0.3, [UNIFORM], 1 / 0.7),
    "Quarter disc": Integrand(lambda u, v: 1.0 * (u**2 + v**2 < 1), [UNIFORM] * 2, pi / 4),
    "Reciprocal": Integrand(lambda u: 1 / (0.2 + u), [UNIFORM], log(6), smooth=True),
    "Root of a beta": Integrand(np.sqrt, [stats.beta(1, 3)], 16 / 35),
    "Growth over six bits": Integrand(
        lambda *bits: np.exp(sum(bits) / 2), [stats.bernoulli(0.3)] * 6, (0.7 + 0.3 * sqrt(exp(1))) ** 6
    ),
}

# These were written once the interval was fixed, and nothing has been tuned on them.
HELD_OUT = {
    "Softplus": Integrand(
        lambda z: np.logaddexp(0, 2 * z), [NORMAL], quadrature(lambda z: np.logaddexp(0, 2 * z), NORMAL), smooth=True
    ),
    "Put far out of the money": Integrand(
        lambda price: np.maximum(70 - price, 0),
        [stats.lognorm(0.25, scale=100 * exp(-(0.25**2) / 2))],
        call_price(100, 70, 0.25) - 30,
    ),
    "Stop-loss on a Pareto(3)": Integrand(lambda x: np.maximum(x - 1.5, 0), [stats.pareto(3)], 1 / (2 * 1.5**2)),
    "Log of a squared Cauchy": Integrand(lambda x: np.log1p(x**2), [stats.cauchy()], log(4), smooth=True),
    "Gamma over a Weibull's root": Integrand(
        lambda g, w: g / np.sqrt(w), [stats.gamma(2), stats.weibull_min(2)], 2 * gamma(3 / 4), smooth=True
    ),
    "Load over strength, 1.7%": Integrand(
        lambda load, strength: 1.0 * (load > strength), [NORMAL, stats.norm(3)], NORMAL.sf(3 / sqrt(2))
    ),
    "Gumbel's excess, shifted proposal": Integrand(
        lambda x: np.maximum(x - 5, 0),
        [stats.gumbel_r()],
        integrate.quad(stats.gumbel_r.sf, 5, np.inf)[0],
        proposal=[stats.gumbel_r(4, 2)],
    ),
    "Gaussian bump, Student's proposal": Integrand(
        lambda z: np.exp(-((z - 1) ** 2)), [NORMAL], exp(-1 / 3) / sqrt(3), smooth=True, proposal=[stats.t(3)]
    ),
    "Largest of five normals": Integrand(
        lambda *z: np.max(z, axis=0), [NORMAL] * 5, quadrature(lambda z: 5 * z * NORMAL.cdf(z) ** 4, NORMAL)
    ),
    "Squared queue beyond 4": Integrand(
        lambda k: np.maximum(k - 4, 0) ** 2, [stats.geom(0.3)], 0.7**4 * (2 - 0.3) / 0.3**2
    ),
    "Corner peak": Integrand(lambda u, v: (1 + 4 * u + 4 * v) ** -3, [UNIFORM] * 2, 1 / 45, smooth=True),
    "Oscillation": Integrand(lambda u: np.cos(1 + 15 * u), [UNIFORM], (sin(16) - sin(1)) / 15, smooth=True),
    "Squared logarithm": Integrand(lambda u: np.log(u) ** 2, [UNIFORM], 2),
    "Cusp": Integrand(lambda u: np.sqrt(np.abs(u - 0.3)), [UNIFORM], (0.3**1.5 + 0.7**1.5) / 1.5),
    "Odds of a beta": Integrand(lambda p: p / (1 - p), [stats.beta(2, 4)], 2 / 3, smooth=True),
    "Exponential of two uniforms": Integrand(
        lambda u, v: np.exp(4 * u + 2 * v), [UNIFORM] * 2, expm1(4) * expm1(2) / 8, smooth=True
    ),
}
