"""The experiments of Wolpert and Rajnarayan on immediate sampling and the cross-entropy method."""

from __future__ import annotations

import argparse
from dataclasses import replace
from itertools import product

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import EIGHT_PROBLEMS, FUNCTIONS
from fbmco._utils.types import Array
from fbmco.mco import Chart, CrossValidated, Geometric
from fbmco.provenance import GenerationRecord
from fbmco.strategies import CrossEntropy, History, ImmediateSampling
from fbmco.strategies.sampling.generations import masked_from_plain

PAPER = ImmediateSampling(
    population=20,
    beta=CrossValidated(0.5, 3.0, extensions=4),
    pooling="own",
    least_ess=0,
    smoothing=0,
    regularization=0,
    restart=False,
)
PRESET = ImmediateSampling(population=20, restart=False)
SETTINGS = {"paper's settings": PAPER, "preset": PRESET}
CLASSIC = CrossEntropy(population=100, smoothing=0.3, mean_smoothing=0.1, stretch=0, restart=False)
CROSS_ENTROPY = {
    f"{kind} {label}": replace(CLASSIC, elite=elite, components=sizes if label == "PLMCO" else sizes[-1])
    for kind, sizes in (("single", (1,)), ("mixture", (1, 2, 3)))
    for label, elite in (("5%", 0.05), ("10%", 0.1), ("15%", 0.15), ("PLMCO", (0.05, 0.1, 0.15)))
}


def evolve(
    strategy: ImmediateSampling | CrossEntropy, name: str, generations: int, seed: int, noise: float = 0.0
) -> tuple[Array, list[GenerationRecord]]:
    """Each generation's true values and record.

    The strategy is driven with arrays, because `BOLoop`'s records would cost more than these functions.
    """
    function = FUNCTIONS[name]
    size = strategy.population or 0
    space = fb.Space(function.bounds)
    rng = np.random.default_rng(seed)
    x = rng.random((size, len(space)))
    log_density = np.zeros(size)
    records = {}
    truth = function.regret(space.numbers(x))
    y = truth + rng.uniform(-noise, noise, size)
    while len(y) < size * generations:
        none, every = np.zeros(len(y), dtype=bool), np.ones(len(y), dtype=bool)
        masks = {"pending": none, "ignored": none, "feasible": every, "allowed": every, "violation": np.zeros(len(y))}
        provenance = {"origins": [], "roles": [], "diagnostics": {}, "generations": records, "restarts": {}}
        history = History(space, x, y, np.nan * y, log_density, seen={}, noisy=True, **masks, **provenance)
        proposal = strategy.propose(history, size, {}, rng)
        if proposal.generation:
            records[len(y)] = proposal.generation
        # A q with next to no mass in the box gives fewer points than were asked for.
        points = np.resize(proposal.points, (size, len(space)))
        densities = np.resize(np.nan if proposal.log_density is None else proposal.log_density, size)
        x = np.vstack([x, points])
        log_density = np.r_[log_density, densities]
        truth = np.r_[truth, function.regret(space.numbers(points))]
        y = np.r_[y, truth[-size:] + rng.uniform(-noise, noise, size)]
    return truth.reshape(generations, size), list(records.values())


def expected_values(
    strategy: ImmediateSampling, name: str, generations: int, seed: int, noise: float = 0
) -> harness.Row:
    """E_q[G] and β in each generation."""
    function = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    chart = Chart(fb.Space(function.bounds))
    _, records = evolve(strategy, name, generations + 1, seed, noise)
    points = (masked_from_plain(chart, record.q).sample(200, rng) for record in records)
    return {
        "curve": [float(function.regret(chart.space.numbers(x)).mean()) for x in points],
        "beta": [record.beta for record in records],
    }


def annealing_run(settings: str, start: float, factor: float, seed: int) -> harness.Row:
    strategy = replace(SETTINGS[settings], beta=Geometric(factor, start)) if factor else SETTINGS[settings]
    return expected_values(strategy, "Woods as printed", 40, seed)


def bagging_run(settings: str, bags: int, seed: int) -> harness.Row:
    return expected_values(replace(SETTINGS[settings], bags=bags), "Rosenbrock 2", 25, seed, noise=0.25)


def mixture_run(settings: str, most: int, seed: int) -> harness.Row:
    return expected_values(replace(SETTINGS[settings], components=range(1, most + 1)), "Rosenbrock 2", 20, seed)


def cross_entropy_run(name: str, method: str, seed: int) -> harness.Row:
    values, _ = evolve(CROSS_ENTROPY[method], name, 15, seed)
    return {"curve": np.minimum.accumulate(values.min(axis=1)).tolist()}


def report(name: str, panels: dict[str, dict[str, Array]], options: argparse.Namespace) -> None:
    harness.plot_curves(options.out / f"{name}.png", panels, "E_q[G]", "generation")
    rows = [
        [settings, label, harness.summary(c[:, 4]), harness.summary(c[:, -1]), f"{np.log10(c[:, -1]).std():.2f}"]
        for settings, curves in panels.items()
        for label, c in curves.items()
    ]
    header = ["Settings", "Method", "E_q[G], generation 5", "E_q[G], final", "Spread of its log10"]
    harness.write_table(options.out / f"{name}.md", header, rows)


def annealing(options: argparse.Namespace) -> None:
    seeds = range(options.runs or 50)
    panels = {}
    for settings in SETTINGS:
        validated = harness.run_all("annealing", annealing_run, product([settings], [0], [0], seeds), options)
        log_beta = np.log([run["beta"] for run in validated.values()]).mean(axis=0)
        factor, start = np.exp(np.polyfit(np.arange(len(log_beta)), log_beta, 1)).tolist()
        fixed = harness.run_all("annealing", annealing_run, product([settings], [start], [factor], seeds), options)
        panels[settings] = {
            "cross-validated β": harness.curves(validated),
            "best-fit geometric β": harness.curves(fixed),
        }
    report("annealing", panels, options)


def bagging(options: argparse.Namespace) -> None:
    labels = {0: "no bagging", 5: "5 bags"}
    runs = harness.run_all("bagging", bagging_run, product(SETTINGS, labels, range(options.runs or 50)), options)
    report("bagging", {s: {labels[n]: harness.curves(runs, s, n) for n in labels} for s in SETTINGS}, options)


def mixtures(options: argparse.Namespace) -> None:
    labels = {1: "one Gaussian", 3: "cross-validated size"}
    runs = harness.run_all("mixtures", mixture_run, product(SETTINGS, labels, range(options.runs or 50)), options)
    report("mixtures", {s: {labels[n]: harness.curves(runs, s, n) for n in labels} for s in SETTINGS}, options)


def cross_entropy(options: argparse.Namespace) -> None:
    cases = product(EIGHT_PROBLEMS, CROSS_ENTROPY, range(options.runs or 100))
    runs = harness.run_all("cross-entropy", cross_entropy_run, cases, options)
    for kind in ("single", "mixture"):
        methods = [method for method in CROSS_ENTROPY if method.startswith(kind)]
        panels = {name: {m: harness.curves(runs, name, m) for m in methods} for name in EIGHT_PROBLEMS}
        harness.plot_curves(options.out / f"cross-entropy-{kind}.png", panels, "regret", step=100)
        rows = [
            [name, *(f"{np.median(c[:, 4]):.2g} → {harness.summary(c[:, -1])}" for c in curves.values())]
            for name, curves in panels.items()
        ]
        harness.write_table(options.out / f"cross-entropy-{kind}.md", ["Problem", *methods], rows)


EXPERIMENTS = [annealing, bagging, mixtures, cross_entropy]
