"""Choose a surrogate for the data, and fall back on another when it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fbmco.errors import FbmcoError
from fbmco.surrogates.base import Data, Posterior, Surrogate, fit_one
from fbmco.surrogates.features import owners
from fbmco.surrogates.forest import Forest
from fbmco.surrogates.gp.model import GP
from fbmco.surrogates.multi_output import fit_outputs

T = TypeVar("T")
_MAX_VALUES = 1500  # beyond this the GP's n^3 takes seconds
_MAX_EXTRA_FEATURES = 100  # beyond this, choices and conditions leave most points unrelated for a GP


def choose_surrogate(data: Data) -> Surrogate:
    """Return the GP, unless there are very many values, choices or conditions."""
    extra_features = len(owners(data.space)) - len(data.space)
    return Forest() if len(data) > _MAX_VALUES or extra_features > _MAX_EXTRA_FEATURES else GP()


def with_fallback(surrogate: Surrogate | None, data: Data, use: Callable[[Posterior], T]) -> tuple[T | None, str, str]:
    """Fit the surrogate and `use` its posterior; if either fails, do the same with a forest.

    Returns the outcome (None if the forest failed too), a label for the model that gave it, and what
    went wrong on the way (empty if nothing did).
    """
    first = surrogate or choose_surrogate(data)
    failures: list[str] = []
    for model in [first] if first == Forest() else [first, Forest()]:
        try:
            posterior = fit_outputs(model, data) if data.metrics else fit_one(model, data)
            if not np.isfinite(posterior.predict(data.x[-1:])).all():
                raise FloatingPointError("its prediction is not finite")
            label = f"{model.name} fallback" if failures else model.name
            return use(posterior), label, "; ".join(failures)
        except FbmcoError:  # a mistake in the set-up, which another model would only hide
            raise
        except Exception as error:
            failures.append(f"{model.name} failed with {error!r}")
    return None, "random fallback", "; ".join(failures)
