"""Integrands with known means, for measuring how often an interval holds the truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import asinh, atan, cos, exp, expm1, gamma, log, pi, sqrt
from typing import Any

import numpy as np
from scipy import integrate, special, stats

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


# The interval was calibrated on some forty integrands. These include those that it found hardest.
DEVELOPMENT = {
    "exp(Z)": Integrand(np.exp, [NORMAL], exp(0.5), smooth=True),
    "Call option": Integrand(
        lambda z: np.maximum(100 * np.exp(0.2 * z - 0.02) - 105, 0), [NORMAL], call_price(100, 105, 0.2)
    ),
    "exp(Z / 2) U": Integrand(
        lambda z, u: np.exp(z) * u, [stats.norm(0, 0.5), stats.uniform(0, 2)], exp(1 / 8), smooth=True
    ),
    "P(Z > 3)": Integrand(lambda z: 1.0 * (z > 3), [NORMAL], NORMAL.sf(3)),
    "P(Z > 3), shifted proposal": Integrand(lambda z: 1.0 * (z > 3), [NORMAL], NORMAL.sf(3), proposal=[stats.norm(3)]),
    "exp(Z), wide proposal": Integrand(np.exp, [NORMAL], exp(0.5), smooth=True, proposal=[stats.norm(0.5, 1.3)]),
    "Stop-loss on a Pareto(3)": Integrand(lambda x: np.maximum(x - 1.5, 0), [stats.pareto(3)], 1 / (2 * 1.5**2)),
    "Log of a squared Cauchy": Integrand(lambda x: np.log1p(x**2), [stats.cauchy()], log(4), smooth=True),
    "Pole at the edge": Integrand(lambda u: u**-0.3, [UNIFORM], 1 / 0.7),
    "Odds of a beta": Integrand(lambda p: p / (1 - p), [stats.beta(2, 4)], 2 / 3, smooth=True),
    "Corner peak": Integrand(lambda u, v: (1 + 4 * u + 4 * v) ** -3, [UNIFORM] * 2, 1 / 45, smooth=True),
    "Quarter disc": Integrand(lambda u, v: 1.0 * (u**2 + v**2 < 1), [UNIFORM] * 2, pi / 4),
    "Cusp": Integrand(lambda u: np.sqrt(np.abs(u - 0.3)), [UNIFORM], (0.3**1.5 + 0.7**1.5) / 1.5),
    "Growth over six bits": Integrand(
        lambda *bits: np.exp(sum(bits) / 2), [stats.bernoulli(0.3)] * 6, (0.7 + 0.3 * sqrt(exp(1))) ** 6
    ),
}

# These were written once the interval was fixed, and nothing has been tuned on them.
HELD_OUT = {
    "Logistic curve": Integrand(
        lambda z: special.expit(2 * z - 2),
        [NORMAL],
        quadrature(lambda z: special.expit(2 * z - 2), NORMAL),
        smooth=True,
    ),
    "Growth over a gamma time": Integrand(lambda t: np.exp(t / 4), [stats.gamma(3)], 0.75**-3, smooth=True),
    "Capped lognormal loss": Integrand(
        lambda x: np.clip(x - 2, 0, 8), [stats.lognorm(1)], call_price(exp(0.5), 2, 1) - call_price(exp(0.5), 10, 1)
    ),
    "Power 1.3 of Student's t(5)": Integrand(
        lambda t: np.abs(t) ** 1.3, [stats.t(5)], 5**0.65 * gamma(1.15) * gamma(1.85) / (sqrt(pi) * gamma(2.5))
    ),
    "Call on a geometric mean of four": Integrand(
        lambda *z: np.maximum(np.exp(0.15 * sum(z) - 0.045) - 1.05, 0), [NORMAL] * 4, call_price(1, 1.05, 0.3)
    ),
    "Two exponentials exceed 6": Integrand(lambda s, t: 1.0 * (s + t > 6), [stats.expon()] * 2, 7 * exp(-6)),
    "Laplace's tail, wide proposal": Integrand(
        lambda x: x**2 * (x > 4), [stats.laplace()], 13 * exp(-4), proposal=[stats.laplace(3, 3)]
    ),
    "Root of a Poisson count": Integrand(np.sqrt, [stats.poisson(4)], stats.poisson(4).expect(np.sqrt)),
    "Runge's function": Integrand(lambda x: 1 / (1 + 25 * x**2), [stats.uniform(-1, 2)], atan(5) / 5, smooth=True),
    "Waiting time near capacity": Integrand(
        lambda load: 1 / (1 - load), [stats.uniform(0, 0.98)], log(50) / 0.98, smooth=True
    ),
    "Cube root of a pole": Integrand(lambda p: (1 - p) ** (-1 / 3), [stats.beta(2, 1)], 1.8),
    "Distance in a square": Integrand(np.hypot, [UNIFORM] * 2, (sqrt(2) + asinh(1)) / 3),
    "Ramp with a jump": Integrand(lambda u: np.exp(3 * u) * (u < 0.8), [UNIFORM], expm1(2.4) / 3),
    "Damped wave": Integrand(
        lambda u, v: np.exp(-3 * u) * np.sin(5 * v), [UNIFORM] * 2, -expm1(-3) * (1 - cos(5)) / 15, smooth=True
    ),
}
