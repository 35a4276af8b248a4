"""The surrogate whose fitting, inference and draws are all GPyTorch's and BoTorch's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fbmco._utils.global_state import isolated_imports
from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Data, Posterior, Surrogate
from fbmco.surrogates.warp import Warp


@dataclass(frozen=True)
class BoTorchModel(Surrogate):
    """A surrogate from any BoTorch model with one output, or a GPyTorch model with the mixin `GPyTorchModel`.

    An exact GP is fitted by its marginal likelihood, and a variational one by its ELBO. A model that `build` returns in
    evaluation mode is taken to be fitted already. The posterior's `model` is the fitted one.

    Args:
        build: A function `build(x, y)` of float64 tensors that returns a new model. `x` is the space's `features`,
            shape (n, features), and `y` the values, standardised and to be minimised, shape (n, 1). By default the
            model is a `SingleTaskGP`, which also gets the values' `stderr` if they all have one.

    Raises:
        InvalidValue: If `build` is not callable, or is a model itself.
    """

    build: Callable[[Any, Any], Any] | None = None
    name = "botorch"

    def __post_init__(self) -> None:
        is_model = hasattr(self.build, "named_parameters") and not isinstance(self.build, type)
        if is_model or not (self.build is None or callable(self.build)):
            raise InvalidValue(
                "build must make a new model for each fit, as in lambda x, y: SingleTaskGP(x, y), "
                f"but is a {type(self.build).__name__}."
            )

    def fit(self, data: Data) -> Posterior:
        with isolated_imports():
            from fbmco.surrogates.botorch.posterior import BoTorchPosterior

        warp = Warp.fit(data.y)
        return BoTorchPosterior.fit(self.build, data.warped(warp), warp)
