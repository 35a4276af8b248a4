"""Tune XGBoost in two workers, with each boosting round as a step."""

import xgboost
from sklearn.datasets import load_diabetes
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

import fbmco as fb

ROUNDS = 100
x, held_out, y, answers = train_test_split(*load_diabetes(return_X_y=True), random_state=0)


class Report(xgboost.callback.TrainingCallback):
    """Report each round, and stop if the trial is pruned."""

    def __init__(self, trial):
        super().__init__()
        self.trial = trial

    def after_iteration(self, model, epoch, evals_log):
        return not self.trial.report(evals_log["validation_0"]["rmse"][-1])  # True stops XGBoost


def train(params):
    trial = fb.current_trial()
    model = xgboost.XGBRegressor(n_estimators=ROUNDS, callbacks=[Report(trial)], **params)
    model.fit(x, y, eval_set=[(held_out, answers)], verbose=False)
    model.save_model(trial.directory / "model.json")


if __name__ == "__main__":
    space = {
        "learning_rate": fb.Real(0.01, 1, log=True),
        "max_depth": fb.Integer(1, 8),
        "min_child_weight": fb.Real(1, 100, log=True),
        "subsample": fb.Real(0.2, 1),
    }
    result = fb.minimize(train, space, budget=10, steps=fb.Steps(ROUNDS, keep="best"), workers=2, storage="xgboost.db")

    best = result.trials[result.number]
    model = xgboost.XGBRegressor()
    model.load_model(best.directory / "model.json")
    predicted = model.predict(held_out, iteration_range=(0, best.best_step))
    print(result)
    print("Loss of the saved model:", root_mean_squared_error(answers, predicted))
