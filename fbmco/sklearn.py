"""`BOSearchCV`, a drop-in for scikit-learn's `RandomizedSearchCV`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

import fbmco as fb
from fbmco._manners import tidy_imports
from fbmco._types import Params
from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Dimension

with tidy_imports():
    from joblib import effective_n_jobs
    from sklearn.base import is_classifier
    from sklearn.model_selection import check_cv
    from sklearn.model_selection._search import BaseSearchCV
    from sklearn.utils import check_random_state
    from sklearn.utils._param_validation import Interval

__all__ = ["BOSearchCV"]


class BOSearchCV(BaseSearchCV):  # type: ignore[misc]
    """Search for the parameters with the best cross-validated score, in `n_iter` candidates.

    `space` is a `fbmco.Space` or a dict of fbmco's parameters, lists and `scipy.stats` distributions; or
    a list of such dicts, which are alternatives. With several metrics, `refit` names the one to optimise,
    or else it is the first. The other arguments and the attributes are those of `RandomizedSearchCV`.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,
        "space": [dict, list, fb.Space],
        "n_iter": [Interval(numbers.Integral, 1, None, closed="left")],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        estimator: Any,
        space: Any,
        *,
        n_iter: int = 30,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: Any = None,
        error_score: Any = np.nan,
        return_train_score: bool = False,
    ) -> None:
        self.space, self.n_iter, self.random_state = space, n_iter, random_state
        super().__init__(
            estimator=estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )

    def _run_search(self, evaluate_candidates: Callable[..., Any]) -> None:
        space, settings_of = _translated(self.space)
        seed = None if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))
        loop = fb.BOLoop(space, direction="maximize", seed=seed, noisy=False, budget=self.n_iter)
        splits = _SameSplits(check_cv(self._checked_cv_orig, classifier=is_classifier(self.estimator)))
        batch = -(-effective_n_jobs(self.n_jobs) // self.n_splits_)
        unscored: list[fb.Trial] = []
        while (left := self.n_iter - len(loop.trials)) > 0:
            try:
                asked = loop.ask_batch(min(batch, left))
            except fb.SpaceExhausted:
                break
            try:
                results = evaluate_candidates([settings_of(trial.params) for trial in unscored + asked], splits)
            except ValueError as error:
                # scikit-learn records nothing of a call in which every fit fails, so these join the next.
                if "fits failed" not in str(error):
                    raise
                unscored += [loop.fail(trial) for trial in asked]
                continue
            unscored = []
            for trial, score in zip(asked, self._scores(results)[-len(asked) :], strict=True):
                loop.tell(trial, score)
        if unscored:
            good = [_Escort(settings_of(trial.params)) for trial in loop.trials if trial.state == "done"]
            evaluate_candidates([settings_of(trial.params) for trial in unscored] + good[:1], splits)

    def _format_results(self, candidates: list[Params], splits: int, fits: list[Any], more: Any = None) -> Any:
        count = len(candidates) - isinstance(candidates[-1], _Escort)
        return super()._format_results(candidates[:count], splits, fits[: count * splits], more)

    def _scores(self, results: Mapping[str, Any]) -> Any:
        named = f"mean_test_{self.refit}"
        return results[named if named in results else next(key for key in results if key.startswith("mean_test_"))]


class _Escort(dict[str, Any]):
    """A candidate known to work, which gets the last failures recorded and is then left out of the results."""


class _SameSplits:
    """A shuffling splitter gives new splits at each call, on which scores would not compare."""

    def __init__(self, splitter: Any) -> None:
        self._splitter, self._splits = splitter, list[Any]()

    def split(self, *data: Any, **options: Any) -> list[Any]:
        self._splits = self._splits or list(self._splitter.split(*data, **options))
        return self._splits


def _translated(space: Any) -> tuple[fb.Space, Callable[[Params], Params]]:
    """A space of ours, and the function from its params to the estimator's."""
    if isinstance(space, fb.Space):
        return space, dict
    alternatives: Sequence[Any] = space if isinstance(space, list) else [space]
    if not alternatives or not all(isinstance(each, Mapping) for each in alternatives):
        raise InvalidValue(f"space must be a dict of parameters, or a list of such dicts, but is {space!r}.")
    dimensions: dict[str, Dimension] = {"alternative ": fb.Categorical(range(len(alternatives)))}
    readers = {}
    for index, alternative in enumerate(alternatives):
        prefix = f"{index} " * (len(alternatives) > 1)
        for name, given in alternative.items():
            dimension, read = _dimension(name, given)
            when = {prefix + parent: value for parent, value in (dimension.when or {}).items()}
            dimensions[prefix + name] = replace(dimension, when=when | {"alternative ": index} if prefix else when)
            readers[prefix + name] = name, read

    def settings_of(params: Params) -> Params:
        return {name: read(params[key]) for key, (name, read) in readers.items() if key in params}

    return fb.Space(dimensions), settings_of


def _dimension(name: str, given: Any) -> tuple[Dimension, Callable[[Any], Any]]:
    if isinstance(given, Dimension):
        return given, lambda value: value
    if hasattr(given, "ppf"):
        low, high = given.support()
        family = getattr(getattr(given, "dist", None), "name", "")
        if family == "randint":
            return fb.Integer(int(low), int(high)), int
        # Searching the quantile keeps the distribution's scale. Its ends, such as C = 0, are often not allowed.
        quantile = fb.Real(1e-3 if np.isinf(low) else 1e-6, 1 - (1e-3 if np.isinf(high) else 1e-6))
        return quantile, lambda u: (int if hasattr(given, "pmf") else float)(given.ppf(u))
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InvalidValue(
            f'"{name}" must be a list, a scipy.stats distribution or a parameter of fbmco, not {given!r}.'
        )
    choices = list(given)
    ordered = all(isinstance(c, numbers.Real) and not isinstance(c, bool) for c in choices)
    choices = sorted(choices) if ordered else choices
    return fb.Categorical(range(len(choices)), ordered=ordered), choices.__getitem__
