import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fbmco as fb
from fbmco.errors import NoEffectWarning
from fbmco.space import sample
from fbmco.surrogates import features
from fbmco.warm_start.transfer_learning import ProjectedSource, SourceModel, normal_scores, ranked_source
from tests.problems import LIMITED, MIXED, SQUARE, TRADE_OFF, bowl, metrics, mixed, params_of, train, usually


def earlier(objective=bowl, space=SQUARE, count=40, **options):
    loop = fb.BOLoop(space, seed=0, **options)
    for params in loop.space.decode(sample(loop.space, count, np.random.default_rng(1))):
        loop.tell(params, objective(params))
    return loop


def test_scores_are_normal_quantiles_of_ranks(rng):
    values = rng.integers(9, size=30).astype(float)
    np.testing.assert_allclose(normal_scores(values), stats.norm.ppf((stats.rankdata(values) - 0.5) / 30))


def test_a_large_source_predicts_its_own_task(rng):
    space = fb.Space(SQUARE)
    params = space.decode(rng.random((5000, 2)))
    source = ranked_source("large", params, np.array(list(map(bowl, params))))
    x = rng.random((100, 2))
    predicted = SourceModel(ProjectedSource(source, space))(features(space, x))
    assert len(source.params) == 2000
    assert stats.spearmanr(predicted, list(map(bowl, space.decode(x)))).statistic > 0.99


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
def test_the_search_begins_at_a_sources_best(strategy):
    source = earlier(mixed, MIXED)
    result = fb.minimize(mixed, MIXED, 8, seed=0, strategy=strategy, learn_from=source)
    assert result.trials[0].origin == "earlier study"
    assert result.trials[0].value < np.quantile([trial.value for trial in source.trials], 0.15)


def test_units_direction_and_the_form_of_a_source_change_nothing(tmp_path):
    other = earlier(lambda p: 1e6 * np.exp(-bowl(p)), direction="maximize", storage=tmp_path / "old.db")
    runs = [
        params_of(fb.minimize(bowl, SQUARE, 6, seed=0, learn_from=[source]))
        for source in (earlier(), other, other.result(), tmp_path / "old.db")
    ]
    assert all(run == runs[0] for run in runs)


def test_trust_follows_agreement_and_a_misleading_source_is_overcome():
    sources = {"same": earlier(), "reversed": earlier(direction="maximize")}
    assert fb.BOLoop(SQUARE, learn_from=sources).trust == {"same": 1, "reversed": 1}
    result = fb.minimize(bowl, SQUARE, 12, seed=0, learn_from=sources)
    assert result.trust["same"] > 0.7
    assert result.trust["reversed"] == 0
    assert "reversed 0%" in result.remarks[-1]
    assert fb.minimize(bowl, SQUARE, 25, seed=0, learn_from=sources["reversed"]).value < 1e-3


@pytest.mark.parametrize(
    "space",
    [
        {"a": fb.Real(-1, 2), "b": fb.Real(0.4, 0.9), "kind": fb.Categorical(["x", "y", "z"])},
        SQUARE | {"kind": fb.Categorical(["y"]), "extra": fb.Integer(1, 9)},
        SQUARE | {"kind": fb.Categorical(["y", "gone"])},
        SQUARE,
    ],
)
def test_what_can_be_used_of_a_source_is_used(space):
    source = earlier(lambda p: None if p["a"] > 0.8 else bowl(p), space, 80)

    def is_used(seed):
        loop = fb.BOLoop(SQUARE | {"kind": fb.Categorical(["x", "y", "z"])}, seed=seed, learn_from=source)
        return bowl(loop.ask().params) < 0.03 and loop.run(bowl, 8).trust["study 1"] > 0.5

    assert usually(is_used)


def test_only_the_trials_of_a_shared_choice_count():
    source = earlier(lambda p: bowl(p) if p["c"] == 0 else -bowl(p), SQUARE | {"c": fb.Categorical(range(20))}, 300)
    assert bowl(fb.BOLoop(SQUARE | {"c": fb.Categorical([0, 99])}, learn_from=source).ask().params) < 0.1


@pytest.mark.parametrize(
    "source",
    [lambda: fb.BOLoop(SQUARE), lambda: fb.Renamed(earlier(lambda p: p["c"], {"c": fb.Real(0, 1)}), {"c": None})],
)
def test_a_source_that_is_uninformative_is_named(source):
    with pytest.warns(NoEffectWarning, match="Nothing can be learned from study 1"):
        assert fb.minimize(bowl, SQUARE, 5, learn_from=source()).trust == {"study 1": 0}


def test_a_source_file_is_never_written_and_may_go(tmp_path):
    old = Path(shutil.copy(Path(__file__).parents[1] / "data" / "format-2-steps.db", tmp_path))
    before = old.read_bytes()
    options = {"seed": 0, "learn_from": [old], "guesses": [{"a": 0.9}]}
    unbroken = fb.minimize(bowl, SQUARE, 9, **options)
    fb.minimize(bowl, SQUARE, 1, storage=tmp_path / "new.db", **options)
    assert old.read_bytes() == before
    old.unlink()
    fb.minimize(bowl, SQUARE, 6, storage=tmp_path / "new.db", **options)
    assert params_of(fb.BOLoop.open(tmp_path / "new.db").run(bowl, 9)) == params_of(unbroken)
    with pytest.raises(fb.FbmcoError, match=r"format-2-steps\.db"):
        fb.BOLoop(SQUARE, storage=tmp_path / "other.db", **options)
    assert not (tmp_path / "other.db").exists()


def test_another_process_sees_a_new_warm_start(tmp_path):
    one, other = (fb.BOLoop(SQUARE, storage=tmp_path / "s.db") for _ in range(2))
    one.update_knowledge(guesses=[{"a": 0.5}], learn_from=earlier())
    assert [trial.origin for trial in other.ask_batch(2)] == ["guess", "earlier study"]
    other.update_knowledge(learn_from=tmp_path / "s.db")
    assert fb.BOLoop(SQUARE, storage=tmp_path / "s.db", learn_from=[]).trust == {"study 1": 1}
    other.update_knowledge(learn_from=[])
    assert (one.trust, one.guesses) == ({}, [{"a": 0.5}])


@pytest.mark.parametrize("strategy", ["auto", "gp", "fit-based"])
@pytest.mark.parametrize("goals", [LIMITED, TRADE_OFF])
def test_with_goals_and_batches(goals, strategy):
    loop = fb.BOLoop(
        SQUARE, goals=goals, seed=0, strategy=strategy, learn_from=[earlier(metrics, goals=goals), earlier()]
    )
    for _ in range(3):
        for trial in loop.ask_batch(3):
            loop.tell(trial, metrics(trial.params))
    assert len({tuple(params.values()) for params in params_of(loop)}) == 9
    assert loop.result().feasible


@pytest.mark.parametrize("goals", [{"loss": fb.Minimize(), "total": fb.Limit(lower=1.6)}, {"total": fb.Match(1.7)}])
def test_a_source_that_has_the_metrics_is_ranked_by_the_new_goals(goals):
    first = fb.BOLoop(SQUARE, goals=goals, learn_from=earlier(metrics, count=100, goals=TRADE_OFF)).ask()
    assert 1.5 < metrics(first.params)["total"] < 1.9


def test_with_workers_and_steps():
    assert fb.minimize(train, SQUARE, 4, steps=20, workers=2, learn_from=earlier()).value < 0.07
