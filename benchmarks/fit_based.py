"""Fit-based sampling: against immediate sampling, with a misleading surrogate, and in batches."""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

import fbmco as fb
from benchmarks import harness
from benchmarks.functions import EIGHT_PROBLEMS, FUNCTIONS
from fbmco._utils.types import Memory, Rng
from fbmco.mco import Boltzmann, Elite
from fbmco.strategies import FitBasedSampling, History, Proposal, Strategy
from fbmco.surrogates import GP, Data, Posterior, Surrogate


class Mirrored(Surrogate):
    """A confident model of the wrong function: the objective reflected through the centre of the box."""

    def fit(self, data: Data) -> Posterior:
        return GP().fit(replace(data, x=1 - data.x))


@dataclass(frozen=True)
class BatchLogEI(Strategy):
    """BoTorch's qLogEI on its own GP, optimised jointly over the batch."""

    def propose(self, history: History, count: int, memory: Memory, rng: Rng) -> Proposal:
        import torch
        from botorch.acquisition import qLogExpectedImprovement
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf
        from botorch.sampling import SobolQMCNormalSampler
        from gpytorch.mlls import ExactMarginalLogLikelihood

        torch.manual_seed(int(rng.integers(2**31)))
        data = history.data()
        dim = len(history.space)
        model = SingleTaskGP(torch.tensor(data.x), -torch.tensor(data.y)[:, None])
        bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.double)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            score = qLogExpectedImprovement(model, -data.y.min(), SobolQMCNormalSampler(torch.Size([128])))
            points, _ = optimize_acqf(score, bounds, count, 4, 128, options={"maxiter": 50})
        return Proposal(points.numpy(), "qLogEI")


STRATEGIES: dict[str, Strategy | str] = {
    "immediate": "immediate",
    "fit-based": "fit-based",
    "good, alone": FitBasedSampling(combine=None),
    "misleading, alone": FitBasedSampling(surrogate=Mirrored(), combine=None),
    "misleading, stacked": FitBasedSampling(surrogate=Mirrored()),
    "elite": FitBasedSampling(target=Elite()),
    "Boltzmann": FitBasedSampling(target=Boltzmann()),
    "qLogEI": BatchLogEI(),
}
BUDGET = 80


def run(name: str, method: str, budget: int, batch: int, seed: int) -> harness.Row:
    function = FUNCTIONS[name]
    design = "sobol" if batch == 1 else fb.space.Sobol(2 * batch)
    loop = fb.BOLoop(function.bounds, seed=seed, noisy=False, strategy=STRATEGIES[method], design=design, budget=budget)
    start = time.process_time()
    while len(loop.trials) < budget:
        for trial in loop.ask_batch(batch):
            loop.tell(trial, function.regret(loop.space.as_array(trial.params)))
    seconds = time.process_time() - start
    shares = [0.5]
    for trial in loop.trials:
        shares.append(trial.diagnostics.get("stacking", {}).get("fit-based", shares[-1]))
    curve = np.minimum.accumulate([trial.value for trial in loop.trials])
    return {"curve": curve.tolist(), "share": shares[1:], "seconds": seconds}


def against_immediate(options: argparse.Namespace) -> None:
    budgets = {"immediate": 3 * BUDGET, "fit-based": BUDGET}
    cases = [(n, m, budgets[m], 1, seed) for n, m, seed in product(EIGHT_PROBLEMS, budgets, range(options.runs or 20))]
    runs = harness.run_all("fit-based", run, cases, options)
    panels = {name: {m: harness.curves(runs, name, m) for m in budgets} for name in EIGHT_PROBLEMS}
    harness.plot_curves(options.out / "fit-based.png", panels, "regret")
    rows = []
    for name, curves in panels.items():
        reached = np.flatnonzero(np.median(curves["fit-based"], axis=0) <= np.median(curves["immediate"][:, -1]))
        rows.append(
            [name, *(harness.summary(c[:, -1]) for c in curves.values()), reached[0] + 1 if len(reached) else "never"]
        )
    header = ["Problem", *(f"{m} at {budget}" for m, budget in budgets.items()), "Fit-based draws level at"]
    harness.write_table(options.out / "fit-based.md", header, rows)


def stacking(options: argparse.Namespace) -> None:
    names = ["Hartmann 6", "Rosenbrock 4"]
    methods = ["immediate", "good, alone", "fit-based", "misleading, alone", "misleading, stacked"]
    labels = dict(zip(methods, methods, strict=True)) | {"immediate": "factual alone", "fit-based": "good, stacked"}
    runs = harness.run_all("fit-based", run, product(names, methods, [BUDGET], [1], range(options.runs or 20)), options)
    panels = {name: {labels[m]: harness.curves(runs, name, m) for m in methods} for name in names}
    shares = {
        name: {labels[m]: harness.curves(runs, name, m, field="share") for m in methods if "stacked" in labels[m]}
        for name in names
    }
    harness.plot_curves(options.out / "stacking.png", panels, "regret")
    harness.plot_curves(options.out / "stacking-weights.png", shares, "weight of the fit", floor=None)
    rows = [
        [
            name,
            label,
            harness.summary(c[:, -1]),
            harness.summary(shares[name][label][:, -1]) if "stacked" in label else "",
        ]
        for name, curves in panels.items()
        for label, c in curves.items()
    ]
    harness.write_table(
        options.out / "stacking.md", ["Problem", "Surrogate", "Regret", "Final weight of the fit"], rows
    )


def batches(options: argparse.Namespace) -> None:
    names = ["Hartmann 6", "Rosenbrock 4"]
    methods = ["elite", "Boltzmann", "qLogEI"]
    runs = harness.run_all("batches", run, product(names, methods, [BUDGET], [8], range(options.runs or 20)), options)
    panels = {name: {m: harness.curves(runs, name, m) for m in methods} for name in names}
    harness.plot_curves(options.out / "batches.png", panels, "regret")
    seconds = {case: np.median(harness.curves(runs, *case, field="seconds")) for case in product(names, methods)}
    rows = [
        [name, m, harness.summary(panels[name][m][:, -1]), f"{seconds[name, m] / seconds[name, 'qLogEI']:.2f}"]
        for name, m in seconds
    ]
    harness.write_table(options.out / "batches.md", ["Problem", "Method", "Regret", "Time, qLogEI = 1"], rows)


EXPERIMENTS = [against_immediate, stacking, batches]
