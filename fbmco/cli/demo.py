"""`fbmco demo`: tune a support vector regressor on scikit-learn's diabetes data."""

from __future__ import annotations

import warnings
from typing import Any

import fbmco as fb

SPACE: dict[str, Any] = {
    "kernel": fb.Categorical(["rbf", "poly", "linear"]),
    "C": fb.Real(1e-2, 1e3, log=True),
    "epsilon": fb.Real(1e-2, 1e2, log=True),
    "gamma": fb.Real(1e-4, 1, log=True, when={"kernel": ["rbf", "poly"]}),
    "degree": fb.Integer(2, 4, when={"kernel": "poly"}),
    "coef0": fb.Real(0, 2, when={"kernel": "poly"}),
}


def demo(budget: int, seed: int) -> None:
    """Tune a scikit-learn model on a data set that it ships."""
    from sklearn.datasets import load_diabetes
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.model_selection import cross_val_score, train_test_split
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVR

    x, x_test, y, y_test = train_test_split(*load_diabetes(return_X_y=True), random_state=0)

    def model(params: dict[str, Any]) -> Any:
        # Some polynomial kernels take minutes to converge; cut short, they just score badly.
        return make_pipeline(StandardScaler(), SVR(max_iter=50_000, **params))

    def score(params: dict[str, Any]) -> float:
        return float(cross_val_score(model(params), x, y, cv=5).mean())

    print(f"Tuning an SVR on the diabetes data: {len(SPACE)} parameters, {budget} evaluations.", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fb.maximize(score, SPACE, budget, seed=seed, noisy=False, progress=True)
        print(f"\n{'R² (higher is better)':24}{'cross-validated':>16}{'held out':>10}")
        for name, params in (("scikit-learn's defaults", {}), ("tuned by fbmco", result.params)):
            print(f"{name:24}{score(params):16.3f}{model(params).fit(x, y).score(x_test, y_test):10.3f}")
    print("\nBest settings:")
    for name, value in result.params.items():
        print(f"  {name:8}{value:.4g}" if isinstance(value, float) else f"  {name:8}{value}")
