"""A calibration's standard errors against those from the exact Jacobian, and how often they cover the truth."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize

import fbmco as fb
from benchmarks.harness import Row, main, run_all, write_table
from fbmco._utils.types import Array

T = np.linspace(0.05, 1, 20)


class Regression(NamedTuple):
    curve: Callable[..., Array]
    bounds: list[tuple[float, float]]  # a range of a hundredfold or more is searched on a log scale
    typical: list[float]  # each run's true params lie within 15% of these
    noise: float
    budget: int


REGRESSIONS = {
    "Michaelis-Menten, far from saturation": Regression(
        lambda v, k: v * T / (k + T), [(1, 30), (0.5, 20)], [10, 5], 0.005, 30
    ),
    "Arrhenius, over 20 K": Regression(
        lambda a, e: a * np.exp(-e / (300 + 20 * T)), [(1e3, 1e7), (2000, 5000)], [1e5, 3500], 0.01, 40
    ),
    "power law with an offset": Regression(
        lambda a, b, c: a * (1 + T) ** b + c, [(0.5, 6), (0.2, 2), (-4, 4)], [2, 0.7, 1], 0.002, 50
    ),
    "Gompertz, before its plateau": Regression(
        lambda a, b, c: a * np.exp(-b * np.exp(-c * T)), [(2, 30), (1, 8), (0.3, 4)], [10, 4, 1.3], 0.01, 50
    ),
    "Hill": Regression(
        lambda low, high, k, n: low + (high - low) / (1 + (k / T) ** n),
        [(0, 30), (50, 200), (0.02, 5), (0.5, 5)],
        [10, 100, 0.6, 2],
        1.5,
        50,
    ),
    "absorption and elimination": Regression(
        lambda a, up, down: a * (np.exp(-down * T) - np.exp(-up * T)),
        [(1, 12), (4, 15), (0.5, 4)],
        [5, 7, 2.5],
        0.02,
        40,
    ),
    "stretched exponential": Regression(
        lambda a, tau, b, c: a * np.exp(-((T / tau) ** b)) + c,
        [(0.5, 5), (0.1, 2), (0.3, 1.5), (-1, 1)],
        [2, 0.5, 0.7, 0.3],
        0.002,
        60,
    ),
    "damped oscillation": Regression(
        lambda a, d, w, p: a * np.exp(-d * T) * np.cos(w * T + p),
        [(0.5, 4), (0.2, 5), (5, 15), (-1.5, 1.5)],
        [2, 2, 10, 0.5],
        0.05,
        50,
    ),
    "rational": Regression(
        lambda a, b, c, d: (a + b * T) / (1 + c * T + d * T**2),
        [(0, 3), (0, 10), (0, 5), (0.5, 10)],
        [1, 5, 1.5, 4],
        0.003,
        60,
    ),
    "two close decays": Regression(
        lambda a, slow, b, fast: a * np.exp(-slow * T) + b * np.exp(-fast * T),
        [(0, 3), (1, 4), (0, 3), (4, 12)],
        [1, 2.5, 1.5, 6],
        0.001,
        80,
    ),
    "Antoine, over 40 K": Regression(
        lambda a, b, c: a * np.exp(-b / (c + 60 + 40 * T)),
        [(1e4, 1e7), (2000, 5000), (150, 320)],
        [3e5, 3500, 230],
        0.001,
        80,
    ),
    "Lorentzian on a slope": Regression(
        lambda a, m, w, b, c: a / (1 + ((T - m) / w) ** 2) + b + c * T,
        [(0.5, 5), (0.2, 0.8), (0.05, 0.8), (-2, 2), (-2, 2)],
        [2, 0.5, 0.3, 0.5, 0.6],
        0.02,
        60,
    ),
}


def calibrate(name: str, divisor: int, seed: int) -> Row:
    """Fit noisy measurements. Odd seeds give the noise as `scale`, and even ones leave it to be estimated."""
    curve, bounds, typical, noise, budget = REGRESSIONS[name]
    rng = np.random.default_rng([seed, list(REGRESSIONS).index(name)])
    true = typical * rng.uniform(0.85, 1.15, len(typical))
    measured = rng.normal(curve(*true), noise)
    space = {f"p{i}": fb.Real(low, high, log=0 < 100 * low <= high) for i, (low, high) in enumerate(bounds)}
    goals = {"curve": fb.Match(measured, noise if seed % 2 else None)}
    result = fb.optimize(lambda params: curve(*params.values()), space, goals, budget // divisor, seed=seed)

    # Complex steps give the Jacobian to rounding. It is taken at the true least squares, wherever the search ended.
    exact = optimize.least_squares(
        lambda x: curve(*x) - measured, true, "cs", np.transpose(bounds), x_scale=np.abs(true), xtol=1e-12, ftol=1e-12
    )
    root = np.linalg.pinv(exact.jac * true) * true[:, None]
    scatter = noise if seed % 2 else np.sqrt(2 * exact.cost / (len(T) - len(true)))
    reference = scatter * np.linalg.norm(root, axis=1)
    spreads = np.array([result.q.spread[each] for each in space])
    return {
        "factor": float(np.max([spreads / reference, reference / spreads])),
        "remarked": bool(result.remarks),
        "errors": (np.abs(result.x - true) / spreads).tolist(),
        "exact errors": (np.abs(exact.x - true) / reference).tolist(),
        "correlation": float(np.abs(np.triu(np.corrcoef(np.c_[root, -root]), 1)).max()),
    }


def spreads(options: argparse.Namespace) -> None:
    budgets = {"All": 1, "All, on half the budget": 2, "All, on a quarter": 4}  # short runs test the remarks
    cases = product(REGRESSIONS, budgets.values(), range(options.runs or 10))
    runs = run_all("error_bars", calibrate, cases, options)
    groups = {name: [run for case, run in runs.items() if case[:2] == (name, 1)] for name in REGRESSIONS}
    groups |= {name: [run for case, run in runs.items() if case[1] == divisor] for name, divisor in budgets.items()}

    def covered(group: list[Row], field: str) -> str:
        errors = np.concatenate([run[field] for run in group])
        return f"{np.mean(errors < 1):.0%}, {np.mean(errors < 1.96):.0%}"

    header = ["Regression", "Strongest correlation", "Within a factor of 2", "Worst factor", "With a remark"]
    header += ["Outside, with no remark", "Coverage", "Of the exact fit"]
    rows = [
        [
            name,
            f"{np.median([run['correlation'] for run in group]):.4f}",
            f"{sum(run['factor'] <= 2 for run in group)} of {len(group)}",
            f"{max(run['factor'] for run in group):.2f}",
            sum(run["remarked"] for run in group),
            sum(run["factor"] > 2 and not run["remarked"] for run in group),
            covered(group, "errors"),
            covered(group, "exact errors"),
        ]
        for name, group in groups.items()
    ]
    write_table(options.out / "error_bars.md", header, rows)


if __name__ == "__main__":
    main(__doc__, [spreads])
