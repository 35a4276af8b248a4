"""Tune a nested YAML config on two workers, and log each trial to a local MLflow store."""

from pathlib import Path

import mlflow
import yaml
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import fbmco as fb

x, x_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
STORE = f"sqlite:///{Path('mlflow.db').absolute()}"


def train(config):
    trial = fb.current_trial()
    mlflow.set_tracking_uri(STORE)  # each worker is a process of its own
    with mlflow.start_run(experiment_id=experiment.experiment_id, run_name=f"trial {trial.number}") as run:
        trial.attrs["mlflow run"] = run.info.run_id
        settings = config["model"] | config["optimizer"]
        mlflow.log_params(settings)
        error = 1 - MLPClassifier(**settings, random_state=0).fit(x / 16, y).score(x_test / 16, y_test)
        mlflow.log_metric("error", error)
    print(f"Worker {trial.worker} has an error of {error:.3f}")  # also in trial.log
    return error


if __name__ == "__main__":
    mlflow.set_tracking_uri(STORE)
    experiment = mlflow.set_experiment("digits")  # here, so that the workers do not race to create it
    space = fb.Space.from_dict(yaml.safe_load(Path(__file__).with_name("config.yaml").read_text()))
    result = fb.minimize(train, space, budget=10, workers=2, storage="digits.db")
    print(result.params, result.trials[result.number].attrs)
