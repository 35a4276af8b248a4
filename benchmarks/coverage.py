"""How often the 95% interval of an integral holds the truth, and how wide it is."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

import fbmco as fb
from benchmarks import harness
from benchmarks.integrands import DEVELOPMENT, HELD_OUT, UNTIDY
from fbmco._utils.types import Array
from fbmco.errors import NoHitsWarning

INTEGRANDS = DEVELOPMENT | HELD_OUT | UNTIDY
GROUPS = {"Development": DEVELOPMENT, "Held out": HELD_OUT, "Untidy": UNTIDY}
SIZES = (50, 200, 800)
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "plain": {"method": "plain"},
    "bayesian": {"method": "bayesian"},
    "sobol": {"sampling": "sobol"},
    "halton": {"sampling": "halton"},
    "latin-hypercube": {"sampling": "latin-hypercube"},
    "bayesian, sobol": {"method": "bayesian", "sampling": "sobol"},
}
OTHER_RUNS = {"plain": 50, "bayesian": 20, "sobol": 10, "halton": 10, "latin-hypercube": 10, "bayesian, sobol": 10}

Runs = dict[tuple[Any, ...], harness.Row]


def interval_run(way: str, name: str, count: int, seed: int) -> harness.Row:
    """Plain Monte Carlo's interval is Student's, on the same samples."""
    integrand = INTEGRANDS[name]
    options = {"proposal": integrand.proposal, "seed": seed, **WAYS[way]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoHitsWarning)
        estimate = fb.integrate(lambda x: integrand.f(*x), integrand.distribution, count, **options)
    low, high = estimate.interval
    plain_reach = estimate.plain_stderr * stats.t.ppf(0.975, count - 1)
    return {
        "covered": bool(low <= integrand.truth <= high),
        "width": high - low,
        "plain covered": bool(abs(estimate.plain - integrand.truth) <= plain_reach),
        "plain width": 2 * plain_reach,
    }


def percents(runs: Runs, way: str, names: Iterable[str], sizes: Iterable[int], field: str = "covered") -> Array:
    """Coverage, (names, sizes)."""
    return np.array([[100 * harness.curves(runs, way, name, n, field=field).mean() for n in sizes] for name in names])


def width_ratio(runs: Runs, *case: Any) -> float:
    """The median width over plain Monte Carlo's, which is 0 where most runs have no hit."""
    plain = np.median(harness.curves(runs, *case, field="plain width"))
    return np.median(harness.curves(runs, *case, field="width")) / plain if plain else np.inf


def smooth_width(runs: Runs, way: str, names: Iterable[str], sizes: Iterable[int]) -> str:
    ratios = [width_ratio(runs, way, name, n) for name in names for n in sizes if INTEGRANDS[name].smooth]
    return f"{np.median(ratios):.2g}" if ratios else ""


def default(options: argparse.Namespace) -> None:
    # Seeds are the outer loop, so that an unfinished benchmark has some runs of everything.
    cases = [("default", name, n, seed) for seed in range(options.runs or 200) for name in INTEGRANDS for n in SIZES]
    runs = harness.run_all("intervals", interval_run, cases, options)
    for half, names in GROUPS.items():
        rows = []
        for name in names:
            covered = percents(runs, "default", [name], SIZES)[0]
            plain = percents(runs, "default", [name], SIZES, "plain covered")[0]
            widths = [width_ratio(runs, "default", name, n) for n in SIZES]
            label = name + " (smooth)" * INTEGRANDS[name].smooth
            cells = [f"{own:g} ({other:g})" for own, other in zip(covered.round(1), plain.round(1), strict=True)]
            rows.append([label, *cells, ", ".join(f"{width:.2g}" for width in widths)])
        path = options.out / f"coverage-{half.lower().replace(' ', '-')}.md"
        harness.write_table(path, [half, *map(str, SIZES), "Widths"], rows)
    rows = []
    for half, names in GROUPS.items():
        covered = percents(runs, "default", names, SIZES)
        plain = percents(runs, "default", names, SIZES, "plain covered")
        shares = [f"{share:.1f}%" for share in (covered.mean(), covered.min(), plain.mean())]
        rows.append([half, *shares, smooth_width(runs, "default", names, SIZES)])
    header = ["Integrands", "Mean coverage", "Lowest", "Plain Monte Carlo's mean", "Median width if smooth"]
    harness.write_table(options.out / "coverage.md", header, rows)


def others(options: argparse.Namespace) -> None:
    sizes = SIZES[:2]
    rows = []
    for way, full_count in OTHER_RUNS.items():
        count = options.runs or full_count
        runs = harness.run_all("intervals", interval_run, product([way], INTEGRANDS, sizes, range(count)), options)
        means = [f"{percents(runs, way, names, sizes).mean():.1f}%" for names in GROUPS.values()]
        lowest = percents(runs, way, INTEGRANDS, sizes).mean(axis=1).min()
        rows.append([way, count, *means, f"{lowest:.0f}%", smooth_width(runs, way, INTEGRANDS, sizes)])
    header = ["Way", "Runs", *GROUPS, "Lowest integrand", "Median width if smooth"]
    harness.write_table(options.out / "coverage-others.md", header, rows)


if __name__ == "__main__":
    harness.main(__doc__, [default, others])
