"""Early stopping: against whole runs, a simple rule and Optuna; and how busy it keeps eight workers."""

from __future__ import annotations

import argparse
import contextlib
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.optimizers import Spent, suggest
from fbmco._utils.types import Params

Training = Callable[[Params], Iterator[float]]
BUDGET = 12
STEPS = 32
BEST = fb.Steps(STEPS, keep="best")


def log(low: float, high: float) -> fb.Real:
    return fb.Real(low, high, log=True)


@cache
def _data(name: str) -> list[Any]:
    from sklearn import datasets, model_selection, preprocessing

    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    x = preprocessing.scale(x[:900])
    return model_selection.train_test_split(x, y[:900], test_size=0.4, random_state=0)


def network(data: str, params: Params) -> Iterator[float]:
    from sklearn import metrics, neural_network

    x, held_out, y, answers = _data(data)
    model = neural_network.MLPClassifier(solver="sgd", random_state=0, **params)
    while True:
        model.partial_fit(x, y, classes=np.unique(y))
        yield metrics.log_loss(answers, model.predict_proba(held_out))


def boosting(data: str, params: Params) -> Iterator[float]:
    """Three trees a step. Low learning rates start worst, and often end best."""
    from sklearn import ensemble, metrics

    x, held_out, y, answers = _data(data)
    model = ensemble.GradientBoostingClassifier(n_estimators=0, warm_start=True, random_state=0, **params)
    while True:
        model.set_params(n_estimators=model.n_estimators + 3).fit(x, y)
        yield metrics.log_loss(answers, model.predict_proba(held_out))


_NETWORK = {
    "activation": fb.Categorical(["relu", "tanh", "logistic"]),
    "hidden_layer_sizes": fb.Integer(2, 100, log=True),
    "learning_rate_init": log(1e-5, 1),
    "momentum": fb.Real(0, 0.99),
    "alpha": log(1e-5, 10),
    "batch_size": fb.Integer(50, 300, log=True),
}
_BOOSTING = {
    "learning_rate": log(3e-3, 1),
    "max_depth": fb.Integer(1, 5),
    "min_samples_leaf": fb.Integer(1, 80, log=True),
    "subsample": fb.Real(0.2, 1),
    "max_features": fb.Real(0.04, 0.3),
}
PROBLEMS: dict[str, tuple[fb.Space, Training]] = {
    "network, digits": (fb.Space(_NETWORK), partial(network, "digits")),
    "network, breast cancer": (fb.Space(_NETWORK), partial(network, "breast_cancer")),
    "boosting, breast cancer": (fb.Space(_BOOSTING), partial(boosting, "breast_cancer")),
}


def fbmco(space: fb.Space, train: Training, seed: int) -> None:
    fb.minimize(train, space, BUDGET, steps=BEST, seed=seed, progress=False)


def whole_runs(space: fb.Space, train: Training, seed: int) -> None:
    fb.minimize(lambda params: min(train(params)), space, BUDGET, seed=seed, noisy=False, progress=False)


def best_three(space: fb.Space, train: Training, seed: int) -> None:
    """A tenth of a run for random params, until what is left pays for finishing the best three."""
    few = STEPS // 10
    count = (BUDGET * STEPS - 3 * (STEPS - few)) // few
    runs = list(map(train, space.decode(fb.space.sample(space, count, np.random.default_rng(seed)))))
    starts = [min(islice(run, few)) for run in runs]
    for row in np.argsort(starts)[:3]:
        list(runs[row])


def optuna_study(own_pruner: bool, space: fb.Space, train: Training, seed: int, keeps_best: bool = True) -> None:
    import optuna

    from fbmco.optuna import Pruner, Sampler

    def objective(trial: Any) -> float:
        best = np.inf
        for step, value in enumerate(train(suggest(space, trial)), 1):
            trial.report(value, step)
            best = min(best, value) if keeps_best else value
            if step < STEPS and trial.should_prune():
                raise optuna.TrialPruned
        return best

    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    sampler = Sampler(seed) if own_pruner else optuna.samplers.TPESampler(seed=seed)
    pruner = Pruner() if own_pruner else optuna.pruners.SuccessiveHalvingPruner(2, 3)
    optuna.create_study(sampler=sampler, pruner=pruner).optimize(objective)


RIVALS: dict[str, Callable[..., None]] = {
    "fbmco on whole runs": whole_runs,
    "A few steps for all, then the best three": best_three,
    "Optuna TPE with successive halving": partial(optuna_study, False),
    "fbmco's sampler and pruner in Optuna": partial(optuna_study, True),
}


def run(name: str, seed: int, optimizer: str) -> harness.Row:
    space, training = PROBLEMS[name]
    values: list[float] = []

    def train(params: Params) -> Iterator[float]:
        steps = training(params)
        for _ in range(STEPS):
            if len(values) == BUDGET * STEPS:
                raise Spent
            values.append(float(next(steps)))
            yield values[-1]

    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        RIVALS.get(optimizer, fbmco)(space, train, seed)
    return {"curve": np.fmin.accumulate(np.pad(values, (0, BUDGET * STEPS - len(values)), "edge")).tolist()}


def peers(options: argparse.Namespace) -> None:
    cases = list(product(PROBLEMS, range(options.runs or 10)))
    runs = harness.run_all("steps", run, [(*case, who) for case in cases for who in ("fbmco", *RIVALS)], options)
    ours, *others = (np.array([runs[*case, who]["curve"] for case in cases]) for who in ("fbmco", *RIVALS))
    rows = []
    for rival, theirs in zip(RIVALS, others, strict=True):
        wins = ((ours < theirs) + (ours == theirs) / 2)[:, ours.shape[1] // 4 :]
        reached = ours <= theirs[:, -1:]
        fewer = np.where(reached.any(axis=1), ours.shape[1] / (reached.argmax(axis=1) + 1), 0)
        rows.append([rival, len(cases), f"{wins[:, -1].mean():.2f}", f"{wins.mean():.2f}", f"{np.median(fewer):.1f}"])
    header = ["Against", "Runs", "At the end", "Throughout", "Times fewer steps to its result"]
    harness.write_table(options.out / "steps.md", header, rows)


def last_run(name: str, seed: int, is_ours: bool) -> harness.Row:
    """Score a search by the last value of its best whole run."""
    space, training = PROBLEMS[name]
    ends, taken = [np.inf], []

    def train(params: Params) -> Iterator[float]:
        for step, value in enumerate(islice(training(params), STEPS), 1):
            if len(taken) == BUDGET * STEPS:
                raise Spent
            taken.append(value)
            ends.extend([float(value)] * (step == STEPS))
            yield float(value)

    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_ours:
            fb.minimize(train, space, BUDGET, steps=STEPS, seed=seed, progress=False)
        else:
            optuna_study(False, space, train, seed, keeps_best=False)
    return {"last": float(np.nanmin(ends))}


def last(options: argparse.Namespace) -> None:
    cases = list(product(PROBLEMS, range(options.runs or 10)))
    runs = harness.run_all("steps-last", last_run, [(*case, who) for case in cases for who in (True, False)], options)
    wins = np.mean([0.5 + np.sign(runs[*case, False]["last"] - runs[*case, True]["last"]) / 2 for case in cases])
    harness.write_table(options.out / "steps-last.md", ["Runs", "Won against TPE"], [[len(cases), f"{wins:.2f}"]])


def limited_run(name: str, seed: int, pruned: bool) -> harness.Row:
    """The limit is on a model's size: at most the median of random params, which rules out the largest and best."""
    space, training = PROBLEMS[name]
    losses: list[float] = []

    def size(params: Params) -> float:
        return float(params.get("hidden_layer_sizes") or 2 ** params["max_depth"] / params["min_samples_leaf"] ** 0.5)

    limit = np.median([size(p) for p in space.decode(fb.space.sample(space, 501, np.random.default_rng(0)))])

    def train(params: Params) -> Iterator[dict[str, float]]:
        for loss in islice(training(params), STEPS):
            losses.append(loss if size(params) <= limit else np.inf)
            yield {"loss": loss, "size": size(params)}

    def whole(params: Params) -> dict[str, float]:
        return min(train(params), key=lambda metrics: metrics["loss"])

    goals = {"loss": fb.Minimize(), "size": fb.Limit(upper=limit)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options: Any = {"steps": BEST} if pruned else {"noisy": False}
        fb.optimize(train if pruned else whole, space, goals, 30, seed=seed, progress=False, **options)
    return {"curve": np.fmin.accumulate(losses).tolist()}


def limited(options: argparse.Namespace) -> None:
    cases = list(product(PROBLEMS, range(options.runs or 10)))
    runs = harness.run_all("steps-limited", limited_run, [(*c, p) for c in cases for p in (True, False)], options)
    rows = []
    for label, chosen in [*((name, [c for c in cases if c[0] == name]) for name in PROBLEMS), ("all", cases)]:
        reached = [np.array(runs[*case, True]["curve"]) <= runs[*case, False]["curve"][-1] for case in chosen]
        shares = [(each.argmax() + 1) / (30 * STEPS) if each.any() else np.inf for each in reached]
        rows.append([label, len(chosen), f"{np.median(shares):.2f}"])
    header = ["Problem", "Runs", "Share of the steps to the result of 30 whole runs"]
    harness.write_table(options.out / "steps-limited.md", header, rows)


def reports(options: argparse.Namespace) -> None:
    """The median time of a report in this process, without storage, early and late in a run of 100,000 steps."""
    rows = []
    for label, goals in [("A number", ["loss"]), ("A dict, with a limit", ["loss", "size"])]:
        times = []

        def train(params: Params, goals: list[str] = goals, times: list[float] = times) -> None:
            trial = fb.current_trial()
            assert trial is not None
            for step in range(1, 100_001):
                start = time.process_time()
                trial.report({"loss": 1 / step, "size": 1.0} if len(goals) > 1 else 1 / step)
                times.append(time.process_time() - start)

        chosen = {name: fb.Limit(upper=2) if name == "size" else fb.Minimize() for name in goals}
        fb.optimize(train, [(0, 1)], chosen, 1, steps=100_000, progress=False)
        early, late = np.median(times[:10_000]), np.median(times[-10_000:])  # a mean would show one garbage collection
        rows.append([label, f"{1e3 * early:.3f}", f"{late / early:.2f}"])
    header = ["Report", "Milliseconds, in the first tenth", "The last tenth over the first"]
    harness.write_table(options.out / "steps-reports.md", header, rows)


def workers(options: argparse.Namespace) -> None:
    """In a stored study, once all the workers have started."""
    rows = []
    for seconds in (0.05, 0.3):
        with tempfile.TemporaryDirectory() as folder:
            times = Path(folder, "times")

            def train(x: Any, seconds: float = seconds, times: Path = times) -> Iterator[float]:
                for step in range(1, STEPS + 1):
                    start = time.time()
                    time.sleep(seconds)
                    with times.open("a") as file:
                        print(start, time.time(), file=file)
                    yield float(np.sum((x - 0.3) ** 2)) + 1 / step

            options_of_run = {"steps": STEPS, "seed": 0, "workers": 8, "storage": Path(folder, "s.db")}
            fb.minimize(train, [(0, 1)] * 6, 40, progress=False, **options_of_run)
            starts, ends = np.loadtxt(times).T
        first, last = np.sort(starts)[[2 * STEPS, -8]]
        busy = np.sum(np.clip(ends, first, last) - np.clip(starts, first, last)) / (8 * (last - first))
        rows.append([seconds, f"{busy:.0%}"])
    harness.write_table(options.out / "steps-workers.md", ["Seconds for a step", "Eight workers are busy"], rows)


if __name__ == "__main__":
    harness.main(__doc__, [peers, last, limited, reports, workers])
