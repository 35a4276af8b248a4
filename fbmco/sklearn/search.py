"""`BOSearchCV`. It uses only scikit-learn's public names and `_run_search`, the documented hook for subclasses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.model_selection import RandomizedSearchCV, check_cv
from sklearn.utils import check_random_state

import fbmco as fb
from fbmco._utils.types import Params
from fbmco._utils.urls import guarded
from fbmco.sklearn.translation import Translation
from fbmco.sklearn.warm_start import sources_of
from fbmco.warm_start.user_priors import listed_guesses

Results = dict[str, Any]  # as `cv_results_`


class BOSearchCV(RandomizedSearchCV):  # type: ignore[misc]
    """Tune a scikit-learn estimator by Bayesian optimisation of its cross-validated score.

    It replaces `RandomizedSearchCV`, and has the same methods and fitted attributes, such as `best_params_` and
    `cv_results_`. The arguments are checked by `fit`.

    Args:
        estimator: The estimator or pipeline to tune.
        space: A dict of lists, `scipy.stats` distributions, and `Real`, `Integer` or `Categorical`, by the estimator's
            parameter names; a list of such dicts, which are alternatives; or a `Space`.
        n_iter: The number of candidates to evaluate, or fewer if a finite space runs out.
        scoring: The metric or metrics, as in scikit-learn. By default it is the estimator's `score`.
        n_jobs: The number of parallel fits. Beyond the number of folds, candidates are proposed in batches.
        refit: Whether to refit the best candidate on all the data, or a function that picks it. With several metrics,
            the name of the one to optimise; otherwise that is the first.
        cv: The number of folds, a splitter or a list of splits; by default 5 folds. All candidates get the same splits.
        verbose: How much scikit-learn prints.
        pre_dispatch: The most jobs that joblib queues at once.
        random_state: A seed or a `RandomState` for the search.
        error_score: The score of a fit that fails, or "raise".
        return_train_score: Whether `cv_results_` has training scores too.
        guesses: A user prior: settings of the estimator that you expect to be good. They are tried first.
        learn_from: Related searches for transfer learning: fitted ones, their `cv_results_`, or fbmco's studies.

    Attributes:
        trust_ (dict[str, float]): After `fit`, each earlier search's transfer-learning weight, from 0 to 1.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> from fbmco.sklearn import BOSearchCV
        >>> x, y = [[0], [1], [2], [3]], [0, 2, 4, 6]
        >>> BOSearchCV(Ridge(), {"alpha": [0.01, 1, 100]}, n_iter=3, cv=2).fit(x, y).best_params_
        {'alpha': 0.01}
    """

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
        guesses: Any = None,
        learn_from: Any = None,
    ) -> None:
        super().__init__(
            estimator,
            space,
            n_iter=n_iter,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            random_state=random_state,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.space = space
        self.guesses = guesses
        self.learn_from = learn_from
        del self.param_distributions  # `set_params` would not keep it up to date

    def __setattr__(self, name: str, value: Any) -> None:
        """Keep a URL's password out of the estimator's `repr`, HTML and pickle, after `set_params` too."""
        super().__setattr__(name, guarded(value) if name == "learn_from" else value)

    def _run_search(self, evaluate_candidates: Callable[..., Results], *, callback_ctx: Any = None) -> None:
        batch = max(math.ceil(effective_n_jobs(self.n_jobs) / _count_folds(self.cv)), 1)
        # A number of folds or a list of splits is the same at every call, but a splitter may shuffle.
        splits = _SameSplits(self.cv) if hasattr(self.cv, "split") else None
        with self._task(callback_ctx, "search", math.ceil(self.n_iter / batch) + 1, in_order=True) as search:

            def evaluate(candidates: list[Params]) -> Results:
                if search is None:
                    return evaluate_candidates(candidates, splits)
                with self._task(search, "iteration", len(candidates) * self.n_splits_, in_order=False) as iteration:
                    return evaluate_candidates(candidates, splits, callback_ctx=iteration)

            self._optimise(evaluate, batch)

    def _optimise(self, evaluate: Callable[[list[Params]], Results], batch: int) -> None:
        random_state = check_random_state(self.random_state)
        seed = int(random_state.randint(2**31))
        translation = Translation(self.space, random_state)
        loop = fb.BOLoop(
            translation.space,
            direction="maximize",
            seed=seed,
            noisy=False,
            budget=self.n_iter,
            guesses=list(map(translation.guess_of, listed_guesses(self.guesses))),
            learn_from=sources_of(self.learn_from, translation, self._scores),
        )
        results: Results = {}
        unrecorded: list[Params] = []
        while (left := self.n_iter - len(loop.trials)) > 0:
            try:
                asked = loop.ask_batch(min(batch, left))
            except fb.SpaceExhausted:
                break
            candidates = [translation.settings_of(trial._params) for trial in asked]
            try:
                results = evaluate(candidates)
                scores = self._scores(results)[-len(asked) :]
            except ValueError as error:
                if "fits failed" not in str(error):
                    raise
                unrecorded += candidates
                scores = [None] * len(asked)
            for trial, score in zip(asked, scores, strict=True):
                loop.tell(trial, score)
        self.trust_ = loop.trust
        if unrecorded:
            # scikit-learn records nothing of a call in which every fit fails, so one that works has to go along.
            working = [results["params"][np.argmin(np.isnan(self._scores(results)))]] if results else []
            results = evaluate(unrecorded + working)
            if working:
                _drop_last_row(results)

    def _scores(self, results: Results) -> Any:
        named = f"mean_test_{self.refit}"
        return results[named if named in results else next(key for key in results if key.startswith("mean_test_"))]

    @contextmanager
    def _task(self, parent: Any, name: str, subtasks: int, in_order: bool) -> Iterator[Any]:
        """Open a subtask for callbacks. Before scikit-learn 1.9 there are none, and no `parent`."""
        if parent is None:
            yield None
            return
        task = parent.subcontext(task_name=name, max_subtasks=subtasks, sequential_subtasks=in_order)
        task.call_on_fit_task_begin(estimator=self)
        try:
            yield task
        finally:
            task.call_on_fit_task_end(estimator=self)


class _SameSplits:
    """A splitter that repeats another's first splits, so that scores are comparable."""

    def __init__(self, splitter: Any) -> None:
        self._splitter = splitter
        self._splits: list[Any] = []

    def split(self, *data: Any, **options: Any) -> list[Any]:
        self._splits = self._splits or list(self._splitter.split(*data, **options))
        return self._splits


def _count_folds(cv: Any) -> float:
    """Count the folds, or return infinity if that depends on the data, as for leave-one-out."""
    try:
        return check_cv(cv).get_n_splits() or math.inf
    except (TypeError, ValueError):
        return math.inf


def _drop_last_row(results: Results) -> None:
    """Drop the last row in place, as this dict becomes `cv_results_`."""
    for key, column in results.items():
        results[key] = column[:-1] - (column[:-1] > column[-1]) if key.startswith("rank_") else column[:-1]
