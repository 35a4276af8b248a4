import sys

import numpy as np
import pytest

import fbmco as fb
from fbmco import plots
from tests.noise.test_suspects import campaign
from tests.problems import MIXED, SQUARE, bowl, mixed


@pytest.fixture(scope="module")
def result():
    return fb.maximize(lambda p: None if p["depth"] == 8 else -mixed(p), MIXED, 30, seed=0, strategy="fit-based")


def drawn(figure):
    assert figure._repr_png_().startswith(b"\x89PNG")
    return figure.axes


def test_convergence_shows_the_best_so_far_and_the_failures(result):
    best, _, failed = drawn(plots.convergence(result))[0].lines
    assert best.get_ydata()[-1] == result.best_observed.value
    assert list(failed.get_xdata()) == [trial.number for trial in result.trials if trial.state == "failed"]


def test_several_runs_give_a_median_and_a_band():
    runs = [fb.minimize(bowl, SQUARE, budget, seed=budget) for budget in (8, 12, 14)]
    (axes,) = drawn(plots.convergence({"all": runs, "_one": runs[0]}, optimum=0))
    assert axes.lines[0].get_ydata()[-1] == np.median([run.value for run in runs])
    assert (axes.get_yscale(), len(axes.collections)) == ("log", 2)


def test_parameters_appear_in_their_own_units(result):
    assert drawn(plots.posterior(result, "rate"))[1].get_xscale() == "log"
    assert [t.get_text() for t in drawn(plots.posterior(result, "kernel"))[1].get_xticklabels()] == [
        "rbf",
        "poly",
        "linear",
    ]
    axes = drawn(plots.posterior(result, ["kernel", "rate"]))[0]
    assert (axes.get_xlabel(), axes.get_yscale()) == ("kernel", "log")
    assert drawn(plots.ellipses(result))[0].get_xlim() == pytest.approx((1e-5, 1))
    assert {axes.get_xlabel() for axes in drawn(plots.partial_dependence(result)) if axes.get_visible()} == set(MIXED)
    assert drawn(plots.schedule(result))[-1].get_ylabel() == "stacking weight"


def test_importance_and_dependence_are_those_of_a_linear_function():
    result = fb.maximize(lambda x: 2 * x[0] + x[1], [(0, 1)] * 3, 20, seed=0, noisy=False, design=fb.space.Sobol(20))
    assert plots.parameter_importance(result) == pytest.approx({"x0": 0.8, "x1": 0.2, "x2": 0}, abs=0.03)
    assert len(drawn(plots.importance(result))[0].patches) == 3
    x, y = drawn(plots.partial_dependence(result, "x0"))[0].lines[0].get_data()
    np.testing.assert_allclose(y, 2 * x + 0.5, atol=0.1)
    np.testing.assert_allclose(*drawn(plots.held_out(result))[0].lines[0].get_data(), atol=0.01)


@pytest.mark.parametrize(
    ("plot", "words"),
    [
        (plots.ellipses, "no search distribution"),
        (lambda r: plots.posterior(r, "c"), "cannot be 'c'"),
        (plots.held_out, "five"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why(plot, words):
    with pytest.raises(fb.FbmcoError, match=words):
        plot(fb.minimize(bowl, SQUARE, 3))


def test_raw_plots_show_the_trials_and_the_surface_the_two_that_matter():
    result = fb.maximize(lambda x: x[0] + 2 * x[2], [(0, 1)] * 3, 20, seed=0, noisy=False, design=fb.space.Sobol(20))
    x, y = drawn(plots.slices(result))[1].lines[0].get_data()
    np.testing.assert_allclose(np.c_[x, y], [(trial.params["x1"], trial.value) for trial in result.trials])
    (axes,) = drawn(plots.parallel_coordinates(result))
    np.testing.assert_allclose(axes.collections[0].get_segments()[-1][:, 1], [*result.x, 1])
    axes = drawn(plots.surface(result))[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x2", "x0")
    grid = np.linspace(0, 1, 32)
    expected = np.maximum(2 * grid + grid[:, None], y.min())  # it shows nothing worse than the worst trial
    np.testing.assert_allclose(axes.collections[0].get_array(), expected, atol=0.05)


def test_the_surface_is_blank_where_nothing_is_allowed():
    result = fb.minimize(bowl, fb.Space(SQUARE, [fb.Linear({"a": 1, "b": 1}, upper=1)]), 10, seed=0)
    cells = drawn(plots.surface(result, ["a", "b"]))[0].collections[0].get_array()
    total = np.add.outer(*[np.linspace(0, 1, 32)] * 2)
    assert cells.mask[total > 1.15].all()
    assert not cells.mask[total < 0.9].any()


def test_long_names_are_whole_and_results_go_by_their_own_name():
    names = [f"2-Dicyclohexylphosphino-2',6'-dimethoxybiphenyl, batch {number}" for number in (1, 2)]
    loop = fb.BOLoop({"ligand": fb.Categorical(names), **SQUARE}, seed=0)
    loop.update_settings(label="Yield (%)")
    loop.run(bowl, 8)
    axes = drawn(plots.slices(loop, "ligand"))[0]
    assert ["".join(label.get_text().split()) for label in axes.get_yticklabels()] == [
        n.replace(" ", "") for n in names
    ]
    assert axes.get_xlabel() == drawn(plots.convergence(loop))[0].get_ylabel() == "Yield (%)"


def test_a_missing_extra_gives_its_install_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pip install .*\[tables\]"):
        result.to_dataframe()


@pytest.mark.parametrize(("top", "is_linear"), [(99, True), (9900, False)])
def test_every_held_out_prediction_is_drawn_and_percentages_get_a_linear_axis(top, is_linear, rng):
    loop = fb.BOLoop(SQUARE, direction="maximize")
    for a, b in rng.random((25, 2)):
        loop.tell({"a": a, "b": b}, 0.2 + (top - 0.2) * np.exp(-12 * ((a - 0.6) ** 2 + (b - 0.5) ** 2)) ** 2)
    (axes,) = drawn(plots.held_out(loop))
    points = axes.lines[0].get_xydata()
    assert points[:, 1].min() < 0
    assert all(axes.bbox.contains(*point) for point in axes.transData.transform(points))
    assert (axes.get_yscale() == axes.get_xscale() == "linear") == is_linear


def test_the_distance_from_an_optimum_has_a_log_axis_that_shows_a_hit():
    loop = fb.BOLoop(SQUARE)
    for value in (90, 30, 4, 0.1, 0):
        loop.tell({"a": value / 100, "b": 0}, value)
    (axes,) = drawn(plots.convergence(loop.result(), optimum=0))
    assert axes.get_yscale() == "symlog"
    assert all(axes.bbox.contains(*point) for point in axes.transData.transform(axes.lines[1].get_xydata()))


def test_a_suspect_is_marked_and_does_not_bend_the_model():
    loop, wrong = campaign(0, noisy=True)
    figure = plots.convergence(loop)
    assert "suspect" in [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
    assert drawn(plots.partial_dependence(loop, "a"))[0].lines[0].get_ydata().max() < 82 < loop.trials[wrong].value
