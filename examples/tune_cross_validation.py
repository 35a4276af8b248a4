"""Tune a scikit-learn model by cross-validation, and give up on poor settings after a few folds."""

import joblib
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.svm import SVC

import fbmco as fb

x, y = load_digits(return_X_y=True)
folds = StratifiedKFold(5, shuffle=True, random_state=0)


def cross_validate(params):
    trial = fb.current_trial()
    errors = []
    for training, held_out in folds.split(x, y):
        errors.append(1 - SVC(**params).fit(x[training], y[training]).score(x[held_out], y[held_out]))
        if not trial.report(np.mean(errors)):
            break
    if len(errors) == folds.n_splits:
        joblib.dump(SVC(**params).fit(x, y), trial.directory / "model.joblib")


space = {"C": fb.Real(1e-2, 1e3, log=True), "gamma": fb.Real(1e-5, 1e-1, log=True)}
result = fb.minimize(cross_validate, space, budget=8, steps=5, storage="cross_validation.db")

model = joblib.load(result.trials[result.number].directory / "model.joblib")
print(result)
print("Loss of the saved model:", 1 - cross_val_score(model, x, y, cv=folds).mean())
