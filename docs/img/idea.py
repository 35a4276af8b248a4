"""Draw idea.png, the figure of the page on fit-based Monte Carlo. Run it with `python docs/img/idea.py`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fbmco as fb
from fbmco.mco import Elite
from fbmco.strategies import FitBasedSampling
from fbmco.surrogates import GP, Data, Surrogate

TRIALS = np.array([0.02, 0.13, 0.33, 0.45, 0.58, 0.85, 0.97])
GRID = np.linspace(0, 1, 400)
LINE = fb.Space([(0, 1)])
RUNS = 10
BUDGET = 50


def two_basins(x):
    return np.cos(13 * x) + 4 * (x - 0.52) ** 2


def bowl(x):
    return np.sum((x - [0.2, 0.3, 0.25, 0.8]) ** 2)


class Mirrored(Surrogate):
    """A model that misleads: it reflects the trials through the centre of the space."""

    def fit(self, data):
        return GP().fit(replace(data, x=1 - data.x))


def draw_oracles(axes):
    posterior = GP().fit(Data(LINE, TRIALS[:, None], two_basins(TRIALS), noisy=False))
    oracles = posterior.warp.inverse(posterior.draw(12, np.random.default_rng(0))(GRID[:, None]))
    axes.plot(GRID, oracles.T, color="tab:blue", alpha=0.4, linewidth=0.9)[0].set_label("fictitious oracles")
    axes.plot(GRID, two_basins(GRID), "k--", label="the objective")
    axes.plot(TRIALS, two_basins(TRIALS), "ko", label="trials")
    axes.set(title="1. Draw functions that agree with the trials", xlabel="x", ylabel="G(x)", xlim=(0, 1))


def draw_search_distributions(axes):
    for best_of, colour in [(1, "tab:orange"), (30, "tab:green")]:
        strategy = FitBasedSampling(surrogate=GP(), target=Elite(best_of), combine=None)
        loop = fb.BOLoop(LINE, seed=0, noisy=False, strategy=strategy)
        for x in TRIALS:
            loop.tell([x], two_basins(x))
        loop.ask()
        samples = [params["x0"] for params in loop.result().q.sample(100_000, seed=0)]
        axes.hist(samples, 200, range=(0, 1), density=True, color=colour, alpha=0.6, label=f"best of K = {best_of}")
    axes.set(title="2. Train q on them, for the best of K draws", xlabel="x", ylabel="q(x)", xlim=(0, 1))


def stacking_weights(surrogate, seed):
    strategy = FitBasedSampling(surrogate=surrogate)
    result = fb.minimize(bowl, [(0, 1)] * 4, BUDGET, seed=seed, noisy=False, strategy=strategy, progress=False)
    return {each.trial: each.stacking["fit-based"] for each in result.q.history if each.stacking}


def draw_stacking(axes):
    for label, surrogate, colour in [("good model", GP(), "tab:blue"), ("misleading model", Mirrored(), "tab:red")]:
        runs = [stacking_weights(surrogate, seed) for seed in range(RUNS)]
        trials = sorted(set.intersection(*map(set, runs)))
        low, middle, high = np.percentile([[run[trial] for trial in trials] for run in runs], [25, 50, 75], axis=0)
        axes.plot(trials, middle, color=colour, label=label)
        axes.fill_between(trials, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.set(title="3. Trust the model as far as real trials bear it out", xlabel="trial", ylim=(0, 1))
    axes.set_ylabel("weight w of the fit-based q")


if __name__ == "__main__":
    figure = Figure((7.5, 7.5), layout="constrained")
    for draw, axes in zip([draw_oracles, draw_search_distributions, draw_stacking], figure.subplots(3), strict=True):
        draw(axes)
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
