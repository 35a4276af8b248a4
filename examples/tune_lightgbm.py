"""Tune LightGBM, with each boosting round as a step."""

import lightgbm
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import fbmco as fb

ROUNDS = 100
x, held_out, y, answers = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)


def reporting_to(trial):
    """Make a callback that reports each round, and stops if the trial is pruned."""

    def report(state):
        if not trial.report(state.evaluation_result_list[0][2]):
            raise lightgbm.callback.EarlyStopException(state.iteration, state.evaluation_result_list)

    return report


def train(params):
    trial = fb.current_trial()
    data = lightgbm.Dataset(x, y)
    options = {"valid_sets": [data.create_valid(held_out, answers)], "callbacks": [reporting_to(trial)]}
    model = lightgbm.train({"objective": "binary", "verbosity": -1, **params}, data, ROUNDS, **options)
    model.save_model(trial.directory / "model.txt")


space = {
    "learning_rate": fb.Real(0.01, 1, log=True),
    "num_leaves": fb.Integer(2, 64, log=True),
    "min_data_in_leaf": fb.Integer(2, 100, log=True),
    "feature_fraction": fb.Real(0.1, 1),
}
result = fb.minimize(train, space, budget=10, steps=fb.Steps(ROUNDS, keep="best"), storage="lightgbm.db")

best = result.trials[result.number]
model = lightgbm.Booster(model_file=best.directory / "model.txt")
print(result)
print("Loss of the saved model:", log_loss(answers, model.predict(held_out, num_iteration=best.best_step)))
