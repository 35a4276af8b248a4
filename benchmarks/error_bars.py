"""A calibration's standard errors against those from the exact Jacobian, and how often they cover the truth."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

import fbmco as fb
from benchmarks.harness import Row, main, run_all, write_table
from fbmco._utils.types import Array, Rng

_FIELDS = ("covered", "widths", "exactly covered")


class Regression(NamedTuple):
    curve: Callable[..., Array]
    bounds: list[tuple[float, float]]  # a range of a hundredfold or more is searched on a log scale
    typical: list[float]  # each run's true params lie within 15% of these
    noise: float
    budget: int


REGRESSIONS = {
    "Michaelis-Menten, far from saturation": Regression(
        lambda t, v, k: v * t / (k + t), [(1, 30), (0.5, 20)], [10, 5], 0.005, 30
    ),
    "Arrhenius, over 20 K": Regression(
        lambda t, a, e: a * np.exp(-e / (300 + 20 * t)), [(1e3, 1e7), (2000, 5000)], [1e5, 3500], 0.01, 40
    ),
    "power law with an offset": Regression(
        lambda t, a, b, c: a * (1 + t) ** b + c, [(0.5, 6), (0.2, 2), (-4, 4)], [2, 0.7, 1], 0.002, 50
    ),
    "Gompertz, before its plateau": Regression(
        lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), [(2, 30), (1, 8), (0.3, 4)], [10, 4, 1.3], 0.01, 50
    ),
    "Hill": Regression(
        lambda t, low, high, k, n: low + (high - low) / (1 + (k / t) ** n),
        [(0, 30), (50, 200), (0.02, 5), (0.5, 5)],
        [10, 100, 0.6, 2],
        1.5,
        50,
    ),
    "absorption and elimination": Regression(
        lambda t, a, up, down: a * (np.exp(-down * t) - np.exp(-up * t)),
        [(1, 12), (4, 15), (0.5, 4)],
        [5, 7, 2.5],
        0.02,
        40,
    ),
    "stretched exponential": Regression(
        lambda t, a, tau, b, c: a * np.exp(-((t / tau) ** b)) + c,
        [(0.5, 5), (0.1, 2), (0.3, 1.5), (-1, 1)],
        [2, 0.5, 0.7, 0.3],
        0.002,
        60,
    ),
    "damped oscillation": Regression(
        lambda t, a, d, w, p: a * np.exp(-d * t) * np.cos(w * t + p),
        [(0.5, 4), (0.2, 5), (5, 15), (-1.5, 1.5)],
        [2, 2, 10, 0.5],
        0.05,
        50,
    ),
    "rational": Regression(
        lambda t, a, b, c, d: (a + b * t) / (1 + c * t + d * t**2),
        [(0, 3), (0, 10), (0, 5), (0.5, 10)],
        [1, 5, 1.5, 4],
        0.003,
        60,
    ),
    "two close decays": Regression(
        lambda t, a, slow, b, fast: a * np.exp(-slow * t) + b * np.exp(-fast * t),
        [(0, 3), (1, 4), (0, 3), (4, 12)],
        [1, 2.5, 1.5, 6],
        0.001,
        80,
    ),
    "Antoine, over 40 K": Regression(
        lambda t, a, b, c: a * np.exp(-b / (c + 60 + 40 * t)),
        [(1e4, 1e7), (2000, 5000), (150, 320)],
        [3e5, 3500, 230],
        0.001,
        80,
    ),
    "Lorentzian on a slope": Regression(
        lambda t, a, m, w, b, c: a / (1 + ((t - m) / w) ** 2) + b + c * t,
        [(0.5, 5), (0.2, 0.8), (0.05, 0.8), (-2, 2), (-2, 2)],
        [2, 0.5, 0.3, 0.5, 0.6],
        0.02,
        60,
    ),
}


def correlated(rng: Rng, count: int, correlation: float) -> Array:
    shocks = rng.normal(size=count) * np.r_[1, np.full(count - 1, np.sqrt(1 - correlation**2))]
    return signal.lfilter([1], [1, -correlation], shocks)


class Family(NamedTuple):
    readings: int = 20
    errors: Callable[[Rng, Array], Array] = lambda rng, curve: rng.normal(size=len(curve))  # in units of the noise
    scale: float = 1.0  # that is given with odd seeds, likewise
    budget: float = 1.0  # as a share of the regression's
    units: float | None = None  # of a second match, which has every other reading and a fifth of the noise


FAMILIES = {
    "tidy": Family(),
    "8 readings": Family(8),
    "autocorrelation 0.9": Family(200, lambda rng, curve: correlated(rng, 200, 0.9)),
    "autocorrelation 0.6": Family(60, lambda rng, curve: correlated(rng, 60, 0.6)),
    "drift and noise": Family(100, lambda rng, curve: 0.7 * (correlated(rng, 100, 0.9) + rng.normal(size=100))),
    "proportional errors": Family(40, lambda rng, curve: rng.normal(size=40) * curve / np.sqrt(np.mean(curve**2))),
    "heavy tails": Family(30, lambda rng, curve: rng.standard_t(3, 30) / np.sqrt(3)),
    "scale ten times too small": Family(scale=0.1),
    "two matches in other units": Family(40, units=1e5),
    "half the budget": Family(budget=0.5),
    "a quarter of the budget": Family(budget=0.25),
}


def calibrate(family: str, name: str, seed: int) -> Row:
    """Fit noisy measurements, and compare with the exact Jacobian's errors at the true least squares."""
    function, bounds, typical, noise, budget = REGRESSIONS[name]
    kind, rng = FAMILIES[family], np.random.default_rng([seed, list(REGRESSIONS).index(name)])
    curve = partial(function, np.linspace(0.05, 1, kind.readings))
    true = typical * rng.uniform(0.85, 1.15, len(typical))
    noises = noise * np.where(np.arange(kind.readings) % 2 * bool(kind.units), 0.2, 1)
    draws = np.array([noises * kind.errors(rng, curve(*true)) for _ in range(2000)])
    measured = curve(*true) + draws[0]
    space = {f"p{i}": fb.Real(low, high, log=0 < 100 * low <= high) for i, (low, high) in enumerate(bounds)}

    def as_metrics(values: Array) -> dict[str, Array]:
        return {"first": values[::2], "second": kind.units * values[1::2]} if kind.units else {"curve": values}

    scale = kind.scale * noise if seed % 2 and not kind.units else None
    goals = {metric: fb.Match(target, scale) for metric, target in as_metrics(measured).items()}
    trials = int(kind.budget * budget)
    result = fb.optimize(lambda p: as_metrics(curve(*p.values())), space, goals, trials, seed=seed, progress=False)

    # Complex steps give the Jacobian to rounding. The exact method knows the errors' distribution too.
    exact = optimize.least_squares(
        lambda x: (curve(*x) - measured) / noises, true, "cs", np.transpose(bounds), x_scale=true
    )
    reference = np.std(draws / noises @ (np.linalg.pinv(exact.jac * true) * true[:, None]).T, axis=0)
    errors = np.array(list(result.param_stderrs.values()))
    return {
        "covered": (np.abs(result.x - true) < 1.96 * errors).tolist() if len(errors) else [],
        "widths": (errors / reference).tolist() if len(errors) else [],
        "exactly covered": (np.abs(exact.x - true) < 1.96 * reference).tolist(),
    }


def coverage(options: argparse.Namespace) -> None:
    rows = []
    for family in FAMILIES:
        runs = run_all("error_bars", calibrate, product([family], REGRESSIONS, range(options.runs or 17)), options)
        covered, widths, exactly = (np.concatenate([run[field] for run in runs.values()]) for field in _FIELDS)
        withheld = sum(not run["covered"] for run in runs.values())
        rows.append(
            [family, len(runs), withheld, f"{covered.mean():.1%}", f"{exactly.mean():.1%}", f"{np.median(widths):.2f}"]
        )
    header = ["Family", "Runs", "With no ±", "Coverage", "Of the exact method", "Median width over its"]
    write_table(options.out / "error_bars.md", header, rows)


if __name__ == "__main__":
    main(__doc__, [coverage])
