"""Plots that are true, and can be read, on studies as they really are."""

import itertools
import re

import numpy as np
import pytest

import fbmco as fb
from fbmco import plots
from fbmco.problem.pareto import hypervolume, running_hypervolume
from tests.plots.test_plots import drawn
from tests.problems import SQUARE, bowl, train

IGNORED = {
    "a": fb.Real(0, 1),
    "b": fb.Real(0, 1),
    "c": fb.Integer(1, 8),
    "d": fb.Integer(16, 256, log=True),
    "e": fb.Categorical(list("xyz")),
    "f": fb.Categorical([False, True]),
}


def told(space, objective, count=30, seed=0, **options):
    loop = fb.BOLoop(space, **options)
    for params in loop.space.decode(fb.space.sample(loop.space, count, np.random.default_rng(seed))):
        loop.tell(params, objective(params))
    return loop


def test_ignored_parameters_look_ignored_and_a_weak_one_is_found():
    space = {"rate": fb.Real(1e-5, 1, log=True), "weak": fb.Real(0, 1), **IGNORED}
    runs = [
        fb.minimize(lambda p: (np.log10(p["rate"]) + 2.5) ** 2 + 1.2 * p["weak"], space, 40, seed=seed)
        for seed in range(3)
    ]
    shares = list(map(plots.parameter_importance, runs))
    assert np.median([sum(map(each.get, IGNORED)) for each in shares]) < 0.01 < np.median([s["weak"] for s in shares])
    spans = [[np.ptp(a.lines[0].get_ydata()) for a in plots.partial_dependence(r, ["rate", "a"]).axes] for r in runs]
    assert np.median([flat / steep for steep, flat in spans]) < 0.02


def test_the_band_is_the_uncertainty_of_the_average():
    def band(count, seed):
        rng = np.random.default_rng(seed)
        loop = told(SQUARE, lambda p: p["a"] + 3 * p["b"] + 0.2 * rng.normal(), count, seed, noisy=True)
        x, y = plots.partial_dependence(loop, "a").axes[0].collections[0].get_paths()[0].vertices.T
        return np.ptp(y[np.isclose(x, x[20])])

    few, many = (np.median([band(count, seed) for seed in range(3)]) for count in (12, 150))
    assert many < few / 2 < 0.75  # the other parameter's quartiles are 1.5 apart


def test_a_mixture_is_averaged_over_real_recipes():
    parts = {name: fb.Real(0, 1) for name in ("resin", "solvent", "filler")}
    loop = told(fb.Space(parts, [fb.Linear(dict.fromkeys(parts, 1), equals=1)]), lambda p: 10 * p["resin"])
    loop.tell({"resin": 0, "solvent": 1, "filler": 0}, 0.0)
    loop.tell({"resin": 1, "solvent": 0, "filler": 0}, 10.0)
    resin, solvent = (axes.lines[0].get_data() for axes in plots.partial_dependence(loop, ["resin", "solvent"]).axes)
    np.testing.assert_allclose(resin[1], 10 * resin[0], atol=0.05)
    np.testing.assert_allclose(solvent[1], 5 * (1 - solvent[0]), atol=0.8)  # resin is half of the rest, on average
    assert solvent[1][-1] == pytest.approx(0, abs=0.05)


def test_under_an_inequality_only_feasible_points_count():
    loop = told(fb.Space(SQUARE, [lambda p: p["a"] + p["b"] <= 1]), lambda p: p["b"])
    x, y = plots.partial_dependence(loop, "a").axes[0].lines[0].get_data()
    assert np.all(y[x < 0.95] <= (1 - x[x < 0.95]) + 0.01)


def test_among_candidates_only_their_levels_are_shown():
    rows = [dict(zip("abc", row, strict=True)) for row in itertools.product([0.1, 0.2, 0.9], range(4), "xyz")]
    loop = told(fb.Candidates(rows), lambda p: p["a"] + 0.1 * (p["c"] == "x"))
    np.testing.assert_allclose(*plots.partial_dependence(loop, "a").axes[0].lines[0].get_data(), atol=0.06)
    assert list(plots.parameter_importance(loop)) == ["a", "c", "b"]


def test_of_very_many_choices_the_tried_ones_are_shown():
    loop = told({"kind": fb.Categorical(range(500)), **SQUARE}, bowl, 12)
    shown = plots.partial_dependence(loop, "kind").axes[0].lines[0].get_ydata()
    assert set(shown.round()) == {trial.params["kind"] for trial in loop.trials}


@pytest.mark.parametrize("scatter", [0, 0.001])
def test_replicated_specimens_of_pure_noise_cannot_be_predicted(scatter):
    def correlation(rng):
        loop = fb.BOLoop(SQUARE, noisy=True)
        for x, value in zip(rng.uniform(0.01, 0.99, (20, 2)), rng.normal(size=20), strict=True):
            for _ in range(4):
                loop.tell(x + scatter * rng.uniform(-1, 1, 2), value + 0.1 * rng.normal())
        return float(re.search(r"-?\d\.\d+", plots.held_out(loop).axes[0].get_title())[0])

    assert abs(np.median([correlation(np.random.default_rng(seed)) for seed in range(7)])) < 0.35


def test_forecasts_are_marked_and_lines_do_not_break():
    space = {"kind": fb.Categorical(["x", "y"]), "extra": fb.Real(0, 1, when={"kind": "x"}), **SQUARE}
    result = fb.minimize(train, space, 6, steps=20, seed=0)
    pruned = [trial.number for trial in result.trials if trial.state == "stopped"]
    assert list(drawn(plots.held_out(result))[0].lines[2].trial_numbers) == pruned != []
    lines = drawn(plots.parallel_coordinates(result))[0].collections[0]
    assert all(len(segment) == 5 and np.isfinite(segment).all() for segment in lines.get_segments())
    assert sum(dashes is not None for _, dashes in lines.get_linestyles()) == len(pruned)


@pytest.mark.parametrize(("shift", "outlier"), [(0.3, 30.0), (0.3, 3000.0), (-5, 90.0), (90, 10.0)])
@pytest.mark.parametrize("plot", [plots.convergence, plots.slices, plots.held_out])
def test_a_diverged_trial_leaves_the_others_most_of_the_axis(plot, shift, outlier):
    loop = told(SQUARE, lambda p: shift + p["a"], 29, noisy=False, direction="maximize" if shift > 1 else "minimize")
    loop.tell({"a": 1, "b": 1}, outlier)
    axes = drawn(plot(loop))[0]
    low, high, far = (axes.transData - axes.transAxes).transform([(0, shift), (0, shift + 1), (0, outlier)])[:, 1]
    assert high - low > 0.6
    assert 0 < far < 1


@pytest.mark.parametrize("bounds", [(2, 80), (16, 64), (100, 130), (1, 500), (1, 10**6)])
def test_the_ticks_of_a_log_axis_do_not_overlap(bounds):
    axes = drawn(plots.slices(told({"n": fb.Integer(*bounds, log=True), **SQUARE}, bowl, 8)))[0]
    low, high = axes.get_xlim()
    labels = [t for t in axes.get_xticklabels(which="both") if t.get_text() and low <= t.get_position()[0] <= high]
    assert len(labels) >= 2
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(labels, 2))


@pytest.mark.parametrize("objectives", [2, 7])
def test_the_running_hypervolume_is_near_the_exact_one(objectives, rng):
    points, reference = rng.dirichlet(np.ones(objectives), 30) * np.arange(1, objectives + 1), np.full(objectives, 4)
    estimated = running_hypervolume(points, reference, rng)[[0, 9, 29]]
    np.testing.assert_allclose(estimated, [hypervolume(points[:n], reference) for n in (1, 10, 30)], rtol=0.05)
