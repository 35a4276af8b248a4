"""Integrands with known means, for measuring how often an interval holds the truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import cos, erf, exp, gamma, log, pi, sinh, sqrt
from typing import Any

import numpy as np
from scipy import integrate, stats

from fbmco._utils.types import Array

NORMAL = stats.norm()
UNIFORM = stats.uniform()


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


# The interval was calibrated on some fifty integrands. These include those that it found hardest.
DEVELOPMENT = {
    "exp(Z)": Integrand(np.exp, [NORMAL], exp(0.5), smooth=True),
    "Call option": Integrand(
        lambda z: np.maximum(100 * np.exp(0.2 * z - 0.02) - 105, 0), [NORMAL], call_price(100, 105, 0.2)
    ),
    "exp(Z / 2) U": Integrand(
        lambda z, u: np.exp(z) * u, [stats.norm(0, 0.5), stats.uniform(0, 2)], exp(1 / 8), smooth=True
    ),
    "P(Z > 3)": Integrand(lambda z: z > 3, [NORMAL], NORMAL.sf(3)),
    "P(Z > 3), shifted proposal": Integrand(lambda z: z > 3, [NORMAL], NORMAL.sf(3), proposal=[stats.norm(3)]),
    "exp(Z), wide proposal": Integrand(np.exp, [NORMAL], exp(0.5), smooth=True, proposal=[stats.norm(0.5, 1.3)]),
    "Stop-loss on a Pareto(3)": Integrand(lambda x: np.maximum(x - 1.5, 0), [stats.pareto(3)], 1 / (2 * 1.5**2)),
    "Log of a squared Cauchy": Integrand(lambda x: np.log1p(x**2), [stats.cauchy()], log(4), smooth=True),
    "Pole at the edge": Integrand(lambda u: u**-0.3, [UNIFORM], 1 / 0.7),
    "Odds of a beta": Integrand(lambda p: p / (1 - p), [stats.beta(2, 4)], 2 / 3, smooth=True),
    "Corner peak": Integrand(lambda u, v: (1 + 4 * u + 4 * v) ** -3, [UNIFORM] * 2, 1 / 45, smooth=True),
    "Quarter disc": Integrand(lambda u, v: 1.0 * (u**2 + v**2 < 1), [UNIFORM] * 2, pi / 4),
    "Capped lognormal loss": Integrand(
        lambda x: np.clip(x - 2, 0, 8), [stats.lognorm(1)], call_price(exp(0.5), 2, 1) - call_price(exp(0.5), 10, 1)
    ),
    "Waiting time near capacity": Integrand(
        lambda load: 1 / (1 - load), [stats.uniform(0, 0.98)], log(50) / 0.98, smooth=True
    ),
}

# These were written once the interval was fixed, and nothing has been tuned on them.
HELD_OUT = {
    "Softplus of a Gumbel": Integrand(
        lambda x: np.logaddexp(0, x - 1),
        [stats.gumbel_r()],
        quadrature(lambda e: np.logaddexp(0, -log(e) - 1), stats.expon()),
        smooth=True,
    ),
    "Put option": Integrand(
        lambda z: np.maximum(90 - 100 * np.exp(0.3 * z - 0.045), 0), [NORMAL], call_price(100, 90, 0.3) - 10
    ),
    "Power 1.5 of a Weibull(0.8)": Integrand(lambda x: x**1.5, [stats.weibull_min(0.8)], gamma(1 + 1.5 / 0.8)),
    "Largest of three normals": Integrand(lambda *z: np.max(z, axis=0), [NORMAL] * 3, 1.5 / sqrt(pi)),
    "Cosine of a logistic": Integrand(np.cos, [stats.logistic()], pi / sinh(pi), smooth=True),
    "A Rayleigh exceeds 2.8": Integrand(lambda r: r > 2.8, [stats.rayleigh()], exp(-(2.8**2) / 2)),
    "Student's tail, Cauchy proposal": Integrand(
        lambda t: t * (t > 2), [stats.t(4)], 8 / 3 * stats.t(4).pdf(2), proposal=[stats.cauchy(2)]
    ),
    "Growth at an uncertain rate": Integrand(
        lambda z, w: np.exp(z * (0.4 + 0.3 * w)), [NORMAL] * 2, exp(0.08 / 0.91) / sqrt(0.91), smooth=True
    ),
    "Surprise of a uniform": Integrand(lambda u: -np.log(u), [UNIFORM], 1.0),
    "Bell in a cube": Integrand(
        lambda *u: np.exp(-4 * sum((one - 0.4) ** 2 for one in u)),
        [UNIFORM] * 3,
        (sqrt(pi) / 4 * (erf(1.2) + erf(0.8))) ** 3,
        smooth=True,
    ),
    "Tangent near its pole": Integrand(np.tan, [stats.uniform(0, 1.5)], -log(cos(1.5)) / 1.5, smooth=True),
    "Lesser of two, squared": Integrand(lambda u, v: np.minimum(u, v) ** 2, [UNIFORM] * 2, 1 / 6),
    "Staircase": Integrand(lambda u: np.floor(5 * u**2), [UNIFORM], sum(1 - sqrt(k / 5) for k in range(1, 5))),
    "Penalty on a binomial count": Integrand(
        lambda k: np.maximum(k - 4, 0) ** 2,
        [stats.binom(12, 0.3)],
        stats.binom(12, 0.3).expect(lambda k: np.maximum(k - 4, 0) ** 2),
    ),
}

_HUMPS = stats.rv_histogram(([3, 9, 4, 0, 0, 1, 6, 2], np.arange(9.0)))
_HUMPS_SQUARE = np.array([3, 9, 4, 0, 0, 1, 6, 2]) / 25 @ (np.arange(8) + 0.5) ** 2 + 1 / 12
UNTIDY = {
    "Square over a histogram": Integrand(np.square, [_HUMPS], _HUMPS_SQUARE),
    "Cube over a triangle": Integrand(lambda x: x**3, [stats.triang(0.2)], stats.triang(0.2).moment(3)),
    "Square with a jump at 2.5": Integrand(lambda z: z**2 + 2 * (z > 2.5), [NORMAL], 1 + 2 * NORMAL.sf(2.5)),
    "Sine with a step in a corner": Integrand(
        lambda u, v: np.sin(u + v) + 0.2 * (u + v > 1.85), [UNIFORM] * 2, 2 * np.sin(1) - np.sin(2) + 0.1 * 0.15**2
    ),
    "Line with a kink at 2.2": Integrand(
        lambda z: z + 2 * np.maximum(z - 2.2, 0), [NORMAL], 2 * (NORMAL.pdf(2.2) - 2.2 * NORMAL.sf(2.2))
    ),
    "A loss of a million": Integrand(lambda z: 1e6 * (z > 3), [NORMAL], 1e6 * NORMAL.sf(3)),
    "Square over a mixture": Integrand(
        np.square, [stats.Mixture([stats.Normal(mu=-3, sigma=0.5), stats.Normal(mu=2)], weights=[0.3, 0.7])], 6.275
    ),
}
