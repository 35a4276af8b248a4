"""The Gaussian process surrogate."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from fbmco._utils.checks import check_option
from fbmco._utils.global_state import isolated_imports
from fbmco.errors import InvalidValue
from fbmco.surrogates.base import Data, Posterior, Surrogate
from fbmco.surrogates.features import owners
from fbmco.surrogates.gp.kernels import SMOOTHNESS, Kernel, Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales
from fbmco.surrogates.gp.likelihood import Likelihood, thinned
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.gp.residuals import fit_residual_gp
from fbmco.surrogates.warp import Bend

if TYPE_CHECKING:
    import gpytorch


@dataclass(frozen=True)
class GP(Surrogate):
    """A Gaussian process surrogate, with a constant mean and maximum a posteriori hyperparameters.

    Args:
        kernel: "matern52", "matern32" or "rbf", with a lengthscale for each parameter; or a GPyTorch kernel on the
            space's `features`.
        nugget: Whether to fit a noise level, or else to interpolate. By default it interpolates only where the data are
            known to be noise-free. A value's own `stderr` takes the nugget's place.
        warp: Whether to learn a logarithmic `Warp` of the values.

    Raises:
        InvalidValue: If `kernel` is neither one of those names nor a GPyTorch kernel.

    Examples:
        >>> import numpy as np
        >>> import fbmco as fb
        >>> from fbmco.surrogates import GP, Data
        >>> x = np.linspace(0, 1, 5)[:, None]
        >>> posterior = GP().fit(Data(fb.Space([(0, 1)]), x, 4 * x[:, 0] + 1, noisy=False))
        >>> prediction, uncertainty = posterior.predict_values(np.array([[0.5]]))
        >>> prediction.round(1)
        array([3.])
    """

    kernel: str | gpytorch.kernels.Kernel = "matern52"
    _: KW_ONLY
    nugget: bool | None = None
    warp: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.kernel, str):
            check_option("kernel", self.kernel, SMOOTHNESS)
        elif not hasattr(self.kernel, "named_priors"):
            raise InvalidValue(f"kernel must be a name or a GPyTorch kernel, but is {self.kernel!r}.")

    def fit(self, data: Data) -> GPPosterior:
        return fit_gp(data, self._kernel(data), self._has_nugget(data), "log" if self.warp else None)

    def fit_residuals(self, data: Data) -> Posterior:
        return fit_residual_gp(data, self._kernel(data), self._has_nugget(data))

    def _has_nugget(self, data: Data) -> bool:
        return data.noisy is not False if self.nugget is None else self.nugget

    def _kernel(self, data: Data) -> Kernel:
        if isinstance(self.kernel, str):
            # At the usual length any two choices are all but unrelated, whatever their descriptors say.
            lengths = np.where(np.isin(np.arange(len(data.space)), list(data.space.descriptors)), 1.5, 0.25)
            return Stationary(SMOOTHNESS[self.kernel], Lengthscales(data.space, lengths))
        with isolated_imports():
            from fbmco.surrogates.gp.user_kernel import UserKernel

        return UserKernel(self.kernel, len(owners(data.space)))


def fit_gp(data: Data, kernel: Kernel, nugget: bool, bend: Bend | None) -> GPPosterior:
    if bend == "log" and data.pivot is not None:
        bend = "signed"
    likelihood = Likelihood(thinned(data), kernel, nugget, bend)
    found, memory = likelihood.maximum(data.warm_start)
    warp = likelihood.warp(found)
    return GPPosterior(data.warped(warp), warp, kernel, found.theta, likelihood.nugget(found), memory)
