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
from benchmarks.integrands import DEVELOPMENT, HELD_OUT
from fbmco._types import Array
from fbmco.errors import NoHitsWarning

INTEGRANDS = DEVELOPMENT | HELD_OUT
HALVES = {"Development": DEVELOPMENT, "Held out": HELD_OUT}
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
# The sizes and runs of each way but the default. The slower ways have fewer.
EFFORTS = {way: (SIZES[:2], 20) for way in WAYS if way != "default"}
EFFORTS |= {"plain": (SIZES, 200), "bayesian": (SIZES[:2], 50)}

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


def summary(runs: Runs, way: str, names: Iterable[str], sizes: Iterable[int]) -> list[str]:
    covered = percents(runs, way, names, sizes)
    plain = percents(runs, way, names, sizes, "plain covered")
    smooth = [width_ratio(runs, way, name, n) for name in names for n in sizes if INTEGRANDS[name].smooth]
    return [f"{covered.mean():.1f}%", f"{covered.min():.1f}%", f"{plain.mean():.1f}%", f"{np.median(smooth):.2g}"]


SUMMARY = ["Mean coverage", "Lowest", "Plain Monte Carlo's mean", "Width if smooth"]


def default(options: argparse.Namespace) -> None:
    # Seeds are the outer loop, so that an unfinished benchmark has some runs of everything.
    cases = [("default", name, n, seed) for seed in range(options.runs or 200) for name in INTEGRANDS for n in SIZES]
    runs = harness.run_all("intervals", interval_run, cases, options)
    for half, names in HALVES.items():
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
    rows = [[half, *summary(runs, "default", names, SIZES)] for half, names in HALVES.items()]
    harness.write_table(options.out / "coverage.md", ["Integrands", *SUMMARY], rows)


def others(options: argparse.Namespace) -> None:
    rows = []
    for way, (sizes, count) in EFFORTS.items():
        cases = product([way], INTEGRANDS, sizes, range(options.runs or count))
        runs = harness.run_all("intervals", interval_run, cases, options)
        for half, names in HALVES.items():
            rows.append([way, half, options.runs or count, *summary(runs, way, names, sizes)])
    harness.write_table(options.out / "coverage-others.md", ["Way", "Integrands", "Runs", *SUMMARY], rows)


if __name__ == "__main__":
    harness.main(__doc__, [default, others])
