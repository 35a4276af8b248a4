"""Reinterpolation, which lets noise-free acquisitions work under noise."""

from __future__ import annotations

from dataclasses import dataclass, field

from fbmco._utils.checks import check_kind
from fbmco.surrogates.base import Data, Posterior, Surrogate
from fbmco.surrogates.gp.model import GP


@dataclass(frozen=True)
class Reinterpolated(Surrogate):
    """A surrogate that smooths noisy values, then interpolates the smoothed ones (Forrester et al., 2006).

    That lets an acquisition function for noise-free values work under noise.

    Args:
        surrogate: The model that does both, by default `GP()`.

    Raises:
        InvalidValue: If `surrogate` is not a `Surrogate`.
    """

    surrogate: Surrogate = field(default_factory=GP)

    def __post_init__(self) -> None:
        check_kind("surrogate", self.surrogate, Surrogate, "fbmco.surrogates.GP()")

    @property
    def name(self) -> str:
        return f"reinterpolated {self.surrogate.name}"

    def fit(self, data: Data) -> Posterior:
        """Fit once. The interpolating model keeps the smoothing one's hyperparameters."""
        return self.surrogate.fit(data).reinterpolated()

    def fit_residuals(self, data: Data) -> Posterior:
        return self.surrogate.fit_residuals(data).reinterpolated()

    def for_prediction(self) -> Surrogate:
        """Predict with the smoothing model, as zero variance at the trials is only a device for the search."""
        return self.surrogate.for_prediction()
