"""StackMC: the experiments of Tracey and Wolpert, Sobol, minimising an expectation, and scale."""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import rosenbrock
from fbmco._utils.types import Array
from fbmco.integration import Fourier, Polynomial, Walsh
from fbmco.integration.inputs import Inputs


class Edges(stats.rv_continuous):
    """The paper's proposal on the unit interval, which favours the ends as Rosenbrock's function does."""

    def _pdf(self, u: Array) -> Array:
        return 12 / 7 * ((u - 0.5) ** 2 + 0.5)

    def _ppf(self, p: Array) -> Array:
        half = 7 / 8 * (p - 0.5)  # Cardano's formula for t³ + 1.5 t = 2 half
        root = np.sqrt(half**2 + 1 / 8)
        return 0.5 + np.cbrt(half + root) + np.cbrt(half - root)


def four_peaks(x: Array) -> Array:
    """Baluja and Caruana's, with a threshold of 2."""
    ones, zeros = np.cumprod(x, axis=-1).sum(axis=-1), np.cumprod(1 - x[..., ::-1], axis=-1).sum(axis=-1)
    return np.maximum(ones, zeros) + x.shape[-1] * ((ones > 2) & (zeros > 2))


def borehole(x: Array) -> Array:
    """Water flow through a borehole (Harper and Gupta, 1983)."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log = np.log(reach / radius)
    drag = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * drag)


def cubic_terms(x: Array) -> Array:
    return np.c_[x, x**2 - 3, x**3]


def fourier_terms(x: Array) -> Array:
    return np.hstack([np.cos(np.pi * k * (x + 3) / 6) for k in range(1, 13)])


def walsh_terms(x: Array) -> Array:
    signs = 2 * x - 1
    return np.c_[signs, np.transpose([a * b for a, b in combinations(signs.T, 2)])]


@dataclass(frozen=True)
class Problem:
    f: Callable[[Array], Array]
    distribution: list[Any]
    truth: float
    sizes: tuple[int, ...]
    alone: dict[str, Callable[[Array], Array]] = field(default_factory=dict)  # terms with mean 0, for least squares
    variants: dict[str, dict[str, Any]] = field(default_factory=dict)  # arguments of stackmc
    options: dict[str, Any] = field(default_factory=dict)


BOX, SIZES, PAPER = [stats.uniform(-3, 6)] * 10, (20, 40, 80, 160, 320, 640), {"folds": 5, "alpha": "improved"}
CUBIC = {"paper, cubic": {"fitters": Polynomial(3), **PAPER}}
IGNORING = {"as if independent": {"fitters": Polynomial(3), "sampling": "independent", **PAPER}}
BOUNDS = [
    (0.05, 0.15),
    (100, 50_000),
    (63_070, 115_600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12_045),
]
WELL = [stats.uniform(low, high - low) for low, high in BOUNDS]
WELL_MEAN = float(borehole(Inputs(WELL).sample(2**19, "sobol", np.random.default_rng(0))).mean())
PROBLEMS = {
    "Two α": Problem(
        lambda x: (x[:, 0] - 0.2) ** 2,
        [stats.uniform()],
        1 / 3 - 0.16,
        (4, 6, 10, 20, 50),
        {"line alone": lambda x: x - 0.5},
        {f"{a} α": {"fitters": Polynomial(1), "alpha": a} for a in ("original", "improved")},
    ),
    "Two fitters": Problem(
        rosenbrock,
        BOX,
        9 * 1924,
        SIZES,
        {"cubic alone": cubic_terms, "Fourier alone": fourier_terms},
        {"paper, both": {"fitters": [Polynomial(3), Fourier(12)], **PAPER}},
    ),
    "Latin hypercube": Problem(
        rosenbrock,
        BOX,
        9 * 1924,
        SIZES,
        {"cubic alone": cubic_terms},
        CUBIC | IGNORING,
        {"sampling": "latin-hypercube"},
    ),
    "Halton": Problem(
        rosenbrock,
        [stats.norm(0, 2)] * 10,
        9 * 5205,
        SIZES,
        {"cubic alone": lambda x: np.c_[x, x**2 - 4, x**3]},
        CUBIC | IGNORING,
        {"sampling": "halton"},
    ),
    "Importance sampling": Problem(
        rosenbrock,
        BOX,
        9 * 1924,
        SIZES,
        {"cubic alone": cubic_terms},
        CUBIC,
        {"proposal": [Edges(a=0, b=1)(-3, 6)] * 10},
    ),
    "Four Peaks": Problem(
        four_peaks,
        [stats.bernoulli(0.5)] * 10,
        float(four_peaks(np.array(list(product([0, 1], repeat=10)))).mean()),
        SIZES,
        {"Walsh alone": walsh_terms},
        {"paper, Walsh": {"fitters": Walsh(2), **PAPER}},
    ),
}


def errors_run(name: str, count: int, seed: int) -> harness.Row:
    problem = PROBLEMS[name]
    source = Inputs(problem.options.get("proposal", problem.distribution))
    x = source.sample(count, problem.options.get("sampling", "independent"), np.random.default_rng([count, seed]))
    y = problem.f(x)
    default = fb.stackmc(x, y, problem.distribution, **problem.options)
    values = {"Monte Carlo": default.plain, "default": default.value}
    for label, options in problem.variants.items():
        values[label] = fb.stackmc(x, y, problem.distribution, **problem.options | options).value
    for label, terms in problem.alone.items():
        if terms(x).shape[1] + 2 < count:
            values[label] = float(np.linalg.lstsq(np.c_[np.ones(count), terms(x)], y)[0][0])
    return {"errors": {label: value - problem.truth for label, value in values.items()}}


def ratio_text(ratio: float) -> str:
    """The digits of a rounding error mean nothing."""
    return "exact" if ratio < 1e-20 else f"{ratio:.2g}"


def paper(options: argparse.Namespace) -> None:
    seeds = range(options.runs or 100)
    cases = [(name, count, seed) for name, problem in PROBLEMS.items() for count in problem.sizes for seed in seeds]
    runs, figure, rows = (
        harness.run_all("stackmc", errors_run, cases, options),
        Figure((11, 6.5), layout="constrained"),
        [],
    )
    for axes, (name, problem) in zip(figure.subplots(2, 3).flat, PROBLEMS.items(), strict=True):
        squared: dict[str, dict[int, float]] = {}
        for count in problem.sizes:
            errors = harness.curves(runs, name, count, field="errors")
            for label in errors[0]:
                squared.setdefault(label, {})[count] = float(np.mean([run[label] ** 2 for run in errors]))
        for label, curve in squared.items():
            axes.loglog(curve.keys(), curve.values(), ":" if "alone" in label else "o-", label=label, markersize=3)
        plain, default = squared["Monte Carlo"], squared["default"]
        axes.set(
            title=name,
            xlabel="samples",
            ylabel="mean squared error",
            ylim=(min(plain.values()) / 300, 30 * max(plain.values())),
        )
        axes.set_xticks(problem.sizes, list(map(str, problem.sizes)))
        axes.set_xticks([], minor=True)
        axes.legend(fontsize=8, frameon=False)
        point = np.zeros((1, len(problem.distribution)))
        fair = [
            default[count] / squared[label][count]
            for label, terms in problem.alone.items()
            for count in problem.sizes
            if count >= 2 * (terms(point).shape[1] + 1) and count in squared[label]
        ]
        rows.append(
            [
                name,
                *(ratio_text(default[n] / plain[n]) for n in problem.sizes),
                *[""] * (6 - len(problem.sizes)),
                f"{max(fair):.2g}",
            ]
        )
    figure.savefig(options.out / "stackmc.png", dpi=90)
    harness.write_table(options.out / "stackmc.md", ["Experiment", *map(str, SIZES), "Worst against a fit alone"], rows)


WAYS: dict[str, dict[str, Any]] = {
    "Monte Carlo": {"method": "plain"},
    "scrambled Sobol": {"method": "plain", "sampling": "sobol"},
    "stacked": {},
    "stacked on Sobol": {"sampling": "sobol"},
    "Bayesian on Sobol": {"method": "bayesian", "sampling": "sobol"},
}


def sobol_run(way: str, count: int, seed: int) -> harness.Row:
    return {"error": fb.integrate(borehole, WELL, count, seed=seed, **WAYS[way]).value - WELL_MEAN}


def sobol(options: argparse.Namespace) -> None:
    sizes = (32, 128, 512)
    runs = harness.run_all("borehole", sobol_run, product(WAYS, sizes, range(options.runs or 30)), options)
    rows = [
        [way, *(f"{np.sqrt(np.mean(harness.curves(runs, way, n, field='error') ** 2)):.2g}" for n in sizes)]
        for way in WAYS
    ]
    harness.write_table(options.out / "borehole.md", ["Root mean squared error", *map(str, sizes)], rows)


def expectation_run(method: str, sampling: str, seed: int) -> harness.Row:
    """The mean of (x - target(w))² is least at the target's mean, which is (e^(1/8), 1)."""

    def loss(x: Array, w: Array) -> float:
        return float((x[0] - np.exp(w[0] / 2)) ** 2 + (x[1] - w[1] ** 2) ** 2)

    options: dict[str, Any] = {"method": method, "sampling": sampling, "seed": seed}
    found = fb.minimize_expectation(loss, [(-1, 4)] * 2, [stats.norm()] * 2, 240, **options).params
    return {"regret": float((found["x0"] - np.exp(1 / 8)) ** 2 + (found["x1"] - 1) ** 2)}


def expectation(options: argparse.Namespace) -> None:
    methods, samplings = ("naive", "bagged", "stacked"), ("independent", "latin-hypercube")
    runs = harness.run_all(
        "expectation", expectation_run, product(methods, samplings, range(options.runs or 20)), options
    )
    rows = [[m, *(harness.summary(harness.curves(runs, m, s, field="regret")) for s in samplings)] for m in methods]
    harness.write_table(options.out / "expectation.md", ["Regret", *samplings], rows)


def scale(options: argparse.Namespace) -> None:
    costs = []
    for count in (100_000, 1_000_000):
        x = np.random.default_rng(0).uniform(-3, 3, (count, 10))
        y = rosenbrock(x)
        tracemalloc.start()
        start = time.process_time()
        fb.stackmc(x, y, BOX, fitters=Polynomial(3))
        costs.append([time.process_time() - start, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    rows = [["1,000,000 against 100,000", *(f"{ratio:.1f}" for ratio in np.divide(costs[1], costs[0]))]]
    harness.write_table(options.out / "scale.md", ["Samples", "Time", "Peak memory"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [paper, sobol, expectation, scale])
