"""The default against the peers that are installed, its ablations, and its cost as a study grows."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import rosenbrock
from benchmarks.optimizers import ABLATIONS, OPTIMIZERS, PEERS, timed
from benchmarks.suites import REAL, SUITES, real_models, tuning
from fbmco._utils.types import Params

TARGETS = np.logspace(2, -8, 51)  # COCO's, above the optimum
TIE = 1e-4  # regrets below this are all as good


def run(suite: str, optimizer: str, name: str, seed: int) -> harness.Row:
    problem = SUITES[suite][0][name](seed)
    rng = np.random.default_rng([seed, 1])
    losses = []
    seen = []

    def evaluate(params: Params) -> float:
        losses.append(problem.loss(params))
        seen.append(losses[-1] + 3 + problem.noise * rng.normal())  # the offset keeps 0 from being a hint
        return seen[-1]

    if optimizer in PEERS:
        importlib.import_module("torch" if optimizer == "Optuna GP" else PEERS[optimizer][1])  # not on its time
    answer, seconds = timed(lambda objective: OPTIMIZERS[optimizer](problem, objective, seed), evaluate, problem.budget)
    curve = np.minimum.accumulate(losses + losses[-1:] * (problem.budget - len(losses)))
    final = problem.loss(answer) if problem.noise and answer else losses[int(np.argmin(seen))]
    return {"final": final, "half": curve[len(curve) // 2 - 1], "seconds": seconds, "curve": curve.tolist()}


def run_suites(entries: list[tuple[str, str]], options: argparse.Namespace) -> dict[Any, harness.Row]:
    cases = [
        (suite, optimizer, name, seed)
        for suite, optimizer in entries
        for name, seed in product(SUITES[suite][0], range(options.runs or SUITES[suite][1]))
    ]
    # Rivals on one problem run next to each other, so that their times compare.
    return harness.run_all("compare", run, sorted(cases, key=lambda c: (list(SUITES).index(c[0]), c[3], c[2])), options)


def wins(runs: dict[Any, harness.Row], suite: str, ours: str, theirs: str, field: str = "final") -> Any:
    """1 for each run won, and a half for a tie."""
    floor = -np.inf if suite in REAL else TIE
    mine, other = (np.maximum(harness.curves(runs, suite, who, field=field), floor) for who in (ours, theirs))
    return (1 + np.sign(other - mine)) / 2


def reached(regrets: Any) -> Any:
    return np.mean(np.asarray(regrets)[..., None] <= TARGETS, axis=(0, -1))


def peers(options: argparse.Namespace) -> None:
    installed = {name: peer for name, peer in PEERS.items() if importlib.util.find_spec(peer[1])}
    entries = [(s, who) for s in SUITES for who in ("fbmco", *installed) if who == "fbmco" or s in installed[who][2]]
    runs = run_suites(entries, options)
    rows = []
    for suite in SUITES:
        cells = []
        for peer in installed:
            at = ("final",) if "noisy" in suite else ("final", "half")
            cells.append(
                " / ".join(f"{wins(runs, suite, 'fbmco', peer, f).mean():.2f}" for f in at)
                if (suite, peer) in entries
                else ""
            )
        rows.append([suite, len(harness.curves(runs, suite, "fbmco", field="final")), *cells])
    harness.write_table(options.out / "wins.md", ["Suite", "Runs", *installed], rows)

    everyone = ["fbmco", *installed]

    def time_ratio(suite: str, who: str) -> str:
        if (suite, who) not in entries:
            return ""
        theirs, ours = (harness.curves(runs, suite, name, field="seconds").mean() for name in (who, "fbmco"))
        return f"{theirs / ours:.2f}"

    rows = []
    for who in everyone:
        targets = reached(harness.curves(runs, "BBOB", who, field="final"))
        rows.append([who, f"{targets:.3f}", time_ratio("BBOB", who), time_ratio("published", who)])
    harness.write_table(options.out / "targets.md", ["", "BBOB targets", "Time on BBOB", "On published"], rows)

    rows = []
    for suite in (*REAL, "BBOB", "classic", "noisy"):
        for name in SUITES[suite][0]:
            one = {case: row for case, row in runs.items() if case[2] == name}
            if ahead := [p for p in installed if (suite, p) in entries and wins(one, suite, "fbmco", p).mean() < 0.4]:
                rows.append([f"{suite}: {name}", ", ".join(ahead)])
    harness.write_table(options.out / "losses.md", ["Problem", "Peers that win most runs"], rows)

    figure = Figure((6, 3.6), layout="constrained")
    shares = np.linspace(0, 1, 101)
    axes = figure.add_subplot(
        xlabel="share of the budget",
        ylabel="share of targets reached",
        title="24 BBOB functions in 3, 5 and 8 dimensions",
    )
    for who in everyone:
        curves = [np.array(r["curve"]) for case, r in runs.items() if case[:2] == ("BBOB", who)]
        axes.plot(
            shares,
            reached([c[(shares * (len(c) - 1)).astype(int)] for c in curves]),
            label=who,
            linewidth=2.5 if who == "fbmco" else 1.2,
        )
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(options.out / "bbob.png", dpi=100)
    panels = {
        name: {who: harness.curves(runs, "classic", who, name) for who in everyone} for name in SUITES["classic"][0]
    }
    harness.plot_curves(options.out / "classic.png", panels, "regret", floor=1e-8)


def ablations(options: argparse.Namespace) -> None:
    suites = ["published", "BBOB", "long BBOB", "classic", "noisy"]
    entries = [(suite, who) for who, (_, own_suites) in ABLATIONS.items() for suite in own_suites]
    runs = run_suites([*product(suites, ["fbmco"]), *entries], options)
    rows = []
    for who, (_, own_suites) in ABLATIONS.items():
        shares = [f"{wins(runs, suite, 'fbmco', who).mean():.2f}" if suite in own_suites else "" for suite in suites]
        targets = f"{reached(harness.curves(runs, 'BBOB', who, field='final')):.3f}" if "BBOB" in own_suites else ""
        rows.append([who, *shares, targets])
    harness.write_table(options.out / "ablations.md", ["Variant", *suites, "BBOB targets"], rows)


def ask_cost(who: str, count: int) -> harness.Row:
    """The mean time of the asks after so many results were told, the first, cold one included."""
    x = np.random.default_rng(0).uniform(-4, 4, (count, 10))
    if who == "fbmco":
        loop = fb.BOLoop([(-4, 4)] * 10, seed=0)
        for point in x:
            loop.tell(point, rosenbrock(point))
        start = time.process_time()
        asks = 16
        loop.run(rosenbrock, count + asks, progress=False)
    else:
        import optuna
        import torch  # noqa: F401

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0))
        space = {f"x{i}": optuna.distributions.FloatDistribution(-4, 4) for i in range(10)}
        for point in x:
            params = dict(zip(space, point.tolist(), strict=True))
            study.add_trial(optuna.create_trial(params=params, distributions=space, value=float(rosenbrock(point))))
        start = time.process_time()
        asks = 2
        study.optimize(lambda t: rosenbrock(np.array([t.suggest_float(name, -4, 4) for name in space])), asks)
    return {
        "seconds": (time.process_time() - start) / asks,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
    }


def growth(options: argparse.Namespace) -> None:
    cases = [("fbmco", 200), ("fbmco", 2000), ("fbmco", 20_000), ("Optuna GP", 2000)]
    costs = []
    for case in cases:
        with ProcessPoolExecutor(1) as pool:  # a process each, for its peak memory
            costs.append(pool.submit(ask_cost, *case).result())
    rows = [
        [who, f"{count:,}", f"{cost['seconds'] / costs[0]['seconds']:.1f}", f"{cost['megabytes']:.0f}"]
        for (who, count), cost in zip(cases, costs, strict=True)
    ]
    harness.write_table(options.out / "growth.md", ["", "Trials told", "Time for an ask", "Peak memory, MB"], rows)


def search_run(name: str, seed: int) -> harness.Row:
    from scipy import stats
    from sklearn.model_selection import RandomizedSearchCV

    from fbmco.sklearn import BOSearchCV

    def as_scipy(d: Any) -> Any:
        if isinstance(d, fb.Categorical):
            return list(d.choices)
        if isinstance(d, fb.Integer):
            return stats.randint(d.low, d.high + 1)
        return stats.loguniform(d.low, d.high) if d.log else stats.uniform(d.low, d.high - d.low)

    model, _, data, scoring = real_models()[name]
    space = {key: as_scipy(d) for key, d in tuning(name, seed).space.dimensions.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, theirs = (
            search(model, space, n_iter=30, cv=3, scoring=scoring, random_state=seed, refit=False)
            .fit(*data)
            .best_score_
            for search in (BOSearchCV, RandomizedSearchCV)
        )
    return {"won": float(1 + np.sign(ours - theirs)) / 2}


def front_ends(options: argparse.Namespace) -> None:
    runs = run_suites([("BBOB", "fbmco.optuna.Sampler"), ("BBOB", "Optuna GP")], options)
    sampler = wins(runs, "BBOB", "fbmco.optuna.Sampler", "Optuna GP")
    searches = harness.curves(
        harness.run_all("search", search_run, product(real_models(), range(options.runs or 30)), options), field="won"
    )
    rows = [
        ["Sampler against GPSampler, on BBOB", len(sampler), f"{sampler.mean():.2f}"],
        ["BOSearchCV against RandomizedSearchCV, 30 iterations", len(searches), f"{searches.mean():.2f}"],
    ]
    harness.write_table(options.out / "front-ends.md", ["", "Runs", "Share won"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [peers, ablations, growth, front_ends])
