from dataclasses import replace

import numpy as np
import pytest

import fbmco as fb
from fbmco.acquisition import AugmentedExpectedImprovement, ExpectedImprovement, LowerConfidenceBound
from fbmco.mco import Boltzmann, Chart, CrossValidated, Elite, Geometric
from fbmco.mco.truncated_mixture import uniform_like
from fbmco.strategies import CrossEntropy, FitBasedSampling, ImmediateSampling
from fbmco.strategies.history import build_history
from fbmco.strategies.sampling import cross_entropy, fit_based
from fbmco.strategies.sampling.generations import Generations
from fbmco.strategies.sampling.immediate import _Training
from fbmco.surrogates import GP, Forest, Surrogate
from fbmco.surrogates.gp.default_models import GlobalModel, LocalModel
from tests.problems import MIXED, SQUARE, bowl, mixed, noisy, params_of, usually

PRESETS = ["immediate", "cross-entropy", "fit-based"]
LITERAL = {"least_ess": 0, "smoothing": 0, "regularization": 0}


def in_batches(strategy, objective, space, batches, size, seed=0, **options):
    loop = fb.BOLoop(space, seed=seed, strategy=strategy, budget=batches * size, **options)
    for _ in range(batches):
        for trial in loop.ask_batch(size):
            loop.tell(trial, objective(loop.space.argument(trial.params)))
    return loop


@pytest.mark.parametrize("pooling", ["mixture", "inverse-variance", "own"])
def test_q_recovers_the_boltzmann_gaussian_of_a_quadratic(pooling):
    strategy = ImmediateSampling(beta=20, population=200, pooling=pooling, **LITERAL)
    loop = in_batches(strategy, lambda x: x[0] ** 2 + x[1] ** 2 + x[0] * x[1], [(-1, 1)] * 2, 6, 200, noisy=False)
    x = np.array([list(params.values()) for params in loop.result().q.sample(20_000, seed=0)])
    np.testing.assert_allclose(x.mean(axis=0), 0, atol=0.025)
    np.testing.assert_allclose(np.cov(x.T), np.linalg.inv(20 * np.array([[2, 1], [1, 2]])), atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy",
    [
        ImmediateSampling(beta=Geometric(2.0)),
        ImmediateSampling(beta=CrossValidated(0.5, 3, extensions=4), pooling="own", **LITERAL),
        ImmediateSampling(components=(1, 2, 3), folds=3),
        ImmediateSampling(components=(1, 2), stacking=True, bags=3, folds=3),
        ImmediateSampling(correction=True, kappa=0.1, pooling="inverse-variance"),
        CrossEntropy(elite=0.2, components=1, stretch=0, slowdown=5, mean_smoothing=0.2),
        CrossEntropy(elite=0.3, components=3, population=16),
        FitBasedSampling(target=Boltzmann(oracles="independent"), combine="pool"),
        FitBasedSampling(target=Boltzmann(3.0, "closed-form"), combine=None, correction=True),
        FitBasedSampling(target=Elite("remaining"), surrogate=Forest()),
        FitBasedSampling(target=ExpectedImprovement()),
        FitBasedSampling(target=AugmentedExpectedImprovement()),
        FitBasedSampling(target=LowerConfidenceBound()),
    ],
)
def test_every_variant_makes_progress_on_a_mixed_space_with_failures(strategy):
    def objective(params):
        return None if params["depth"] == 8 else mixed(params)

    def late_over_early(seed):
        loop = in_batches(strategy, objective, MIXED, 6 if isinstance(strategy, FitBasedSampling) else 14, 8, seed)
        values = [np.inf if trial.value is None else trial.value for trial in loop.trials]
        return np.median(values[-16:]) / np.median(values[:16])

    assert usually(lambda seed: late_over_early(seed) < 0.8)


@pytest.mark.parametrize("strategy", PRESETS)
def test_presets_are_invariant_to_the_objectives_units(strategy):
    plain, scaled = (
        fb.minimize(f, SQUARE, 8 if strategy == "fit-based" else 60, seed=0, strategy=strategy)
        for f in (bowl, lambda p: 2.0**-60 * bowl(p))
    )
    np.testing.assert_allclose(*(plain.space.encode(params_of(r)) for r in (plain, scaled)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["immediate", "cross-entropy"])
def test_a_slope_is_followed_to_its_end_and_convergence_restarts(strategy):
    def converges_and_restarts(seed):
        options = {"strategy": strategy, "noisy": False, "callback": lambda trial: "restart" in trial.diagnostics}
        result = fb.minimize(lambda x: x.sum(), [(0, 1)] * 2, 2000, seed=seed, **options)
        return result.stop_reason == "callback" and result.value < 1e-6 and max(result.q.spread.values()) < 1e-3

    assert usually(converges_and_restarts)


def test_fit_based_sampling_copes_with_noise():
    assert bowl(fb.minimize(noisy(bowl, 0.03), SQUARE, 40, seed=0, strategy="fit-based", noisy=True).params) < 0.01


@pytest.mark.parametrize("kind", [ImmediateSampling, CrossEntropy, FitBasedSampling])
def test_q_starts_on_the_guesses(kind):
    loop = fb.BOLoop(SQUARE, seed=0, strategy=kind(guesses=[{"a": 0.1, "b": 0.1}, {"a": 0.9, "b": 0.9}]))
    x = loop.space.encode(trial.params for trial in loop.ask_batch(100))
    assert np.corrcoef(x.T)[0, 1] > 0.8
    assert 0.3 < np.mean(x[:, 0] < 0.5) < 0.7


def test_imported_results_train_q(rng):
    loop = fb.BOLoop(SQUARE, seed=0, strategy=ImmediateSampling(smoothing=0))
    for a, b in rng.random((200, 2)):
        loop.tell({"a": a, "b": b}, bowl({"a": a, "b": b}))
    assert np.median([bowl(trial.params) for trial in loop.ask_batch(20)]) < 0.08


def test_the_mixture_density_is_the_average_of_the_generations():
    loop = in_batches(ImmediateSampling(population=10), bowl, SQUARE, 4, 10, noisy=False)
    generations = Generations(build_history(loop._study), Chart(loop.space))
    trials = generations.factual("mixture", generations.finished)
    each = [np.exp(generations.q(start).log_density(trials.x)) for start in generations.starts]
    np.testing.assert_allclose(np.exp(trials.log_density), (1 + sum(each)) / 4)


@pytest.mark.parametrize("pooling", ["mixture", "inverse-variance"])
@pytest.mark.parametrize("size", [1, 2])
def test_no_held_out_value_leaks_into_a_folds_fit(pooling, size):
    strategy = ImmediateSampling(population=10, folds=4, pooling=pooling)
    loop = in_batches(strategy, bowl, SQUARE, 4, 10)
    generations = Generations(build_history(loop._study), Chart(loop.space))
    trials = generations.factual(pooling, generations.finished)

    def training(y):
        return _Training(strategy, replace(trials, y=y), uniform_like(generations.chart), np.random.default_rng(0))

    spoilt = np.where(training(trials.y).held_out[0], -9.0, trials.y)
    before, after = (training(y).log_ratios(np.array([5.0]), size)[0] for y in (trials.y, spoilt))
    np.testing.assert_allclose(before[0], after[0], atol=1e-9)
    assert not np.allclose(before[1], after[1])


def test_no_held_out_value_leaks_into_an_elite(rng):
    y, held_out = rng.random(20), np.arange(20) < 5
    weights = cross_entropy._elite(y, 0.2, ~held_out)
    np.testing.assert_array_equal(weights, cross_entropy._elite(np.where(held_out, -9, y), 0.2, ~held_out))
    assert set(np.flatnonzero(weights)) == set(5 + np.argsort(y[5:])[:3])


class Contrary(Surrogate):
    def fit(self, data):
        return GP().fit(replace(data, y=-data.y))


def test_stacking_turns_from_a_misleading_surrogate():
    honest, misled = (
        fb.minimize(bowl, SQUARE, 30, seed=0, noisy=False, strategy=FitBasedSampling(surrogate=surrogate))
        for surrogate in (GP(), Contrary())
    )
    assert max(generation.stacking["fit-based"] for generation in honest.q.history) > 0.7
    assert misled.q.history[-1].stacking["fit-based"] < 0.3


def test_stacking_scores_each_trial_by_parts_that_never_saw_it(monkeypatch):
    fitted_on, judged, loop = [], [], fb.BOLoop(SQUARE, seed=0, strategy=FitBasedSampling(surrogate=GP()), noisy=False)
    fit, densities = GP.fit, fit_based.own_log_densities
    monkeypatch.setattr(GP, "fit", lambda self, data: fitted_on.append(data.x) or fit(self, data))
    monkeypatch.setattr(
        fit_based,
        "own_log_densities",
        lambda c, qs, x: judged.extend(zip(qs, x, strict=True)) or densities(c, qs, x),
    )
    loop.run(bowl, 12)
    parts = [trial._generation.parts.values() for trial in loop.trials[5:]]
    assert len(judged) > 20
    for q, point in judged:
        (seen,) = (x for x, made in zip(fitted_on, parts, strict=True) if any(q is part for part in made))
        assert not (seen == point).all(axis=1).any()


def test_a_failing_surrogate_leaves_the_factual_q(monkeypatch):
    for surrogate in (GlobalModel, LocalModel, Forest):
        monkeypatch.setattr(surrogate, "fit", lambda self, data: 1 / 0)
    with pytest.warns(fb.FallbackWarning):
        assert "fallback" in fb.minimize(bowl, SQUARE, 8, seed=0, strategy="fit-based").trials[-1].origin


def test_q_reports_modes_spread_and_history():
    def two_wells(params):
        return (abs(params["a"]) - 50) ** 2

    strategy = ImmediateSampling(beta=0.02, population=150, components=4, smoothing=0)
    space = {"a": fb.Real(-100, 100), "idle": fb.Categorical(["x"]), "b": fb.Real(0, 12**0.5)}

    def has_both_wells(seed):
        q = in_batches(strategy, two_wells, space, 5, 150, seed, noisy=False).result().q
        assert sum(mode.share for mode in q.modes) == pytest.approx(1, abs=0.03)
        assert [(each.trial, each.beta) for each in q.history] == [(150 * i, 0.02) for i in range(1, 5)]
        return (
            {round(mode.params["a"] / 50) for mode in q.modes} == {-1, 1}
            and (q.spread["a"], q.spread["b"]) == pytest.approx((50, 1), rel=0.2)
            and all(generation.ess > 10 for generation in q.history)
        )

    assert usually(has_both_wells)


def test_sensitivity_tells_what_matters():
    result = fb.minimize(lambda p: abs(p["a"] - 0.3), SQUARE, 150, seed=0, strategy=ImmediateSampling(population=30))
    assert result.q.sensitivity["a"] > 0.8 > 0.6 > result.q.sensitivity["b"]
    assert fb.minimize(bowl, SQUARE, 6, strategy="gp").q is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: ImmediateSampling(beta=-1),
        lambda: ImmediateSampling(components=[]),
        lambda: ImmediateSampling(pooling="all"),
        lambda: CrossEntropy(elite=10),
        lambda: CrossEntropy(guesses={"a": 1}),
        lambda: FitBasedSampling(target="elite"),
        lambda: FitBasedSampling(kappa=2),
        lambda: Elite(0),
        lambda: CrossValidated(2, 1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(fb.FbmcoError):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [30, 31, 50])
def test_after_local_proposals_q_is_still_a_distribution_around_the_answer(budget):
    result = fb.minimize(bowl, SQUARE, budget, seed=0, noisy=False, strategy="fit-based")
    assert result.value < 1e-7
    assert bowl(result.q.modes[0].params) < 1e-3
    assert all(1e-4 < spread < 0.15 for spread in result.q.spread.values())
