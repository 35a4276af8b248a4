"""The fitter interface, and fitters whose means come from fictitious samples."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.types import Array, Indices
from fbmco.errors import InvalidValue
from fbmco.integration.inputs import Inputs
from fbmco.space import Space
from fbmco.surrogates import GP, Data, Forest, Surrogate

REPLICATES = 16  # independent batches of fictitious samples, whose spread gives their error
_MAX_GP_SAMPLES = 1000


class Fit(NamedTuple):
    predict: Callable[[Indices], Array]  # at rows of the sample
    means: Array  # the exact mean alone, or one estimate for each of the `REPLICATES`


class Fitter(ABC):
    """A learner of functions whose means are known, or cheap to estimate."""

    @abstractmethod
    def fit(self, inputs: Inputs, x: Array, y: Array, trainings: list[Indices]) -> Iterator[Fit]:
        """Fit a function to each fold's training rows, and to no other value.

        Args:
            inputs: The distribution of the inputs.
            x: All samples, in the inputs' coordinates, shape (n, d).
            y: Their values, shape (n,).
            trainings: The training rows of each fold.

        Returns:
            A fit for each fold, with its predictions at the samples and its mean under the distribution.
        """


@dataclass(frozen=True)
class Regressor(Fitter):
    """A fitter for `stackmc` made from any regression model, whose mean is estimated by sampling the model.

    Args:
        model: A surrogate such as `GP()`, or a scikit-learn regressor, which is copied for each fold.
        samples: The number of quasi-random points at which each fit is averaged, at least 16. They cost no evaluations.

    Raises:
        InvalidValue: If `model` is not such an object, or `samples` is too small.
    """

    model: Any
    samples: int = 16_384

    def __post_init__(self) -> None:
        check_count("samples", self.samples, least=REPLICATES)
        if isinstance(self.model, type) or not (isinstance(self.model, Surrogate) or hasattr(self.model, "predict")):
            raise InvalidValue(f"A fitter is an object such as Polynomial(), GP() or SVR(), but got {self.model!r}.")

    def fit(self, inputs: Inputs, x: Array, y: Array, trainings: list[Indices]) -> Iterator[Fit]:
        rng = np.random.default_rng(trainings[0][:32])  # the folds are random, so this follows the seed
        batches = [inputs.sample_coordinates(self.samples // REPLICATES, "sobol", rng) for _ in range(REPLICATES)]
        if isinstance(self.model, Surrogate):
            x, batches = inputs.unit(x), [inputs.unit(batch) for batch in batches]
        for rows in trainings:
            function = self._learn(x[rows], y[rows])

            def predict(wanted: Indices, function: Callable[[Array], Array] = function) -> Array:
                return np.concatenate([function(x[chunk]) for chunk in np.array_split(wanted, len(wanted) // 4096 + 1)])

            yield Fit(predict, np.array([function(batch).mean() for batch in batches]))

    def _learn(self, x: Array, y: Array) -> Callable[[Array], Array]:
        if not isinstance(self.model, Surrogate):
            model = copy.deepcopy(self.model)
            model.fit(x, y)
            return lambda at: np.ravel(model.predict(at))
        # A warp would fit the median, where the mean is wanted.
        surrogate = replace(self.model, warp=False) if isinstance(self.model, GP | Forest) else self.model
        count = _MAX_GP_SAMPLES if isinstance(surrogate, GP) else len(y)
        posterior = surrogate.fit(Data(Space([(0, 1)] * x.shape[1]), x[:count], y[:count]))
        return lambda at: posterior.warp.inverse(posterior.predict(at)[0])
