import pytest
import yaml

import fbmco as fb
from fbmco import plots
from fbmco.errors import InvalidValue
from fbmco.study import read_space, space_as_toml

SPACE = {
    "optimizer": {
        "rate": fb.Real(1e-5, 1, log=True),
        "name": fb.Categorical(["adam", "sgd"]),
        "sgd": {"momentum": fb.Real(0, 1, when={"optimizer.name": "sgd"})},
        "type": "first-order",
    },
    "epochs": 10,
    "extras": {},
}
CONFIG = """
optimizer:
  rate: {type: real, low: 1e-5, high: 1, log: true}
  name: {type: categorical, choices: [adam, sgd]}
  sgd:
    momentum: {type: real, low: 0, high: 1, when: {optimizer.name: sgd}}
  type: first-order
epochs: 10
extras: {}
"""


def train(config):
    assert (config["epochs"], config["optimizer"]["type"], config["extras"]) == (10, "first-order", {})
    return config["optimizer"]["rate"] + config["optimizer"]["sgd"].get("momentum", 0.5)


def test_params_are_nested_with_their_constants_and_all_else_has_dotted_names(tmp_path):
    result = fb.minimize(train, SPACE, 8, storage=tmp_path / "s.db", guesses=[{"optimizer": {"rate": 0.1}}])
    loop = fb.BOLoop.open(tmp_path / "s.db")
    assert train(result.params) == train(loop.result().params) == result.value
    assert [train(trial.params) for trial in loop.trials] == [trial.value for trial in result.trials]
    assert loop.trials[0].params["optimizer"]["rate"] == 0.1
    assert loop.predict([result.params])[0] == pytest.approx([result.value], abs=0.01)
    assert loop.tell(result.params, 1.0).params == result.params
    assert loop.ask(fixed={"optimizer.rate": 0.5}).params["optimizer"]["rate"] == 0.5
    assert "optimizer.rate" in loop.to_dataframe().columns
    assert "optimizer.rate" in plots.parameter_importance(result)


def test_a_config_a_space_file_and_a_dict_give_one_space(tmp_path):
    (path := tmp_path / "space.toml").write_text(space_as_toml(fb.Space(SPACE)))
    spaces = SPACE, fb.Space.from_dict(yaml.safe_load(CONFIG)), read_space(path)
    first, *others = ([t.params for t in fb.BOLoop(space, seed=0).ask_batch(4)] for space in spaces)
    assert others == [first, first]


def test_a_changed_constant_is_another_space_and_one_that_becomes_a_parameter_fills_itself_in(tmp_path):
    loop = fb.BOLoop(SPACE, storage=tmp_path / "s.db")
    loop.run(train, 2)
    with pytest.raises(InvalidValue, match='the constant "epochs" is 20 instead of 10'):
        fb.BOLoop(SPACE | {"epochs": 20}, storage=tmp_path / "s.db")
    with pytest.raises(InvalidValue, match="is the constant 10"):
        loop.tell(loop.trials[0].params | {"epochs": 3}, 1.0)
    loop.update_space(SPACE | {"epochs": fb.Integer(5, 20)})
    assert loop.result().params["epochs"] == 10


def test_a_choice_that_is_a_dict_stays_whole():
    loop = fb.BOLoop({"model": {"head": fb.Categorical([{"size": 1}, {"size": 2}])}})
    for params in ({"model": {"head": {"size": 2}}}, {"model.head": {"size": 2}}):
        assert loop.tell(params, 1.0).params == {"model": {"head": {"size": 2}}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("betas: [0.9, 0.99]", "choices or a constant"),
        ("rate: {type: float, low: 0, high: 1}", "type cannot be 'float'"),
        ("rate: {low: 0, high: 1}", "needs a type"),
        ("{type: real, low: 0, high: 1}", "needs a name"),
        ("a: &a {b: *a}", "nested 30 deep"),
        ("{a.b: 1, a: {b: 2}}", "twice"),
        ("epochs: 10", "no parameters"),
        ("- 1", "a mapping"),
    ],
)
def test_a_config_that_could_be_misread_is_refused(text, message):
    with pytest.raises(InvalidValue, match=message):
        fb.Space.from_dict(yaml.safe_load(text))


def test_trials_keep_the_constant_that_they_had():
    def cost(params):
        return (params["x"] - 0.3) ** 2 + params["batch"]

    loop = fb.BOLoop({"x": fb.Real(0, 1), "batch": 1}, seed=0)
    first = loop.run(cost, 12)
    loop.update_space({"x": fb.Real(0, 1), "batch": 2})
    second = loop.run(cost, 20)
    assert (second.params["batch"], second.value) == (2, cost(second.params))
    assert [cost(trial.params) for trial in loop.trials] == [trial.value for trial in loop.trials]
    loop.update_space({"x": fb.Real(0, 1), "batch": 1})
    assert loop.result().params == first.params


def test_a_nested_study_knows_its_own_table(tmp_path):
    loop = fb.BOLoop(SPACE)
    for budget in (2, 3):
        loop.run(train, budget)
        loop.export_table(tmp_path / "t.csv")
    assert loop.import_table(loop.to_dataframe().drop(columns=["number", "study"])).known == 3


def test_yaml_has_numbers_with_exponents_among_constants_and_choices():
    text = "{decay: 1e-4, commit: 12e45, rate: {type: categorical, choices: [1e-5, 1e3]}}"
    trials = fb.BOLoop(fb.Space.from_dict(yaml.safe_load(text))).ask_batch(2)
    assert {tuple(trial.params.values()) for trial in trials} == {(1e-4, "12e45", rate) for rate in (1e-5, 1e3)}
