"""Estimate the true values behind noisy readings, from all of them, with errors that allow for the model's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from fbmco._utils.types import Array
from fbmco.noise.model import NoiseModel, training_rows
from fbmco.space.sampling import keys
from fbmco.surrogates import Data, GPPosterior, Posterior, Surrogate
from fbmco.surrogates.gp.kernels import Stationary
from fbmco.surrogates.gp.lengthscales import Lengthscales
from fbmco.surrogates.gp.model import fit_gp

Predictor = Callable[[Array], tuple[Array, Array]]

_SMOOTH_LENGTHSCALE = 0.5  # in units of sqrt(d)
_TEMPERATURE = 4.0  # of the models' weights; held-out errors are correlated, so they overstate the evidence
# A GP takes its fitted hyperparameters for known, and an answer is chosen where its errors flatter it. On smooth and
# kinked functions alike, its errors at the answer are about this much larger than it says.
_OVERCONFIDENCE = 1.25


class Estimator:
    """The first of two stages: how large the noise is at each reading. `data` has that as each one's `stderr`."""

    def __init__(self, surrogate: Surrogate, data: Data) -> None:
        model = NoiseModel.screened(surrogate, data, np.zeros(len(data), dtype=bool), fits=2)
        measured, is_modelled = replace(data, stderr=model.stderr), ~model.confirmed
        self.data, self._exceptions = measured.take(is_modelled), measured.take(model.confirmed)
        # Told errors are not estimates of ours, and more of them say no more about each.
        self._dof = float(np.median(np.where(np.isnan(data.stderr), model.dof, np.inf)))
        focus = data.x[np.where(data.feasible, model.fitted, np.inf).argmin()]
        self.training = self.data.take(training_rows(self.data, focus=focus))

    def predictor(self, posterior: Posterior) -> Predictor:
        """Return a function that gives values and their standard errors, from a fit to the `training` data.

        Where replicates agree with each other and not with the model, their mean stands.
        """
        if isinstance(posterior, GPPosterior):
            modelled = self._averaged(posterior)
        else:
            modelled = posterior.given(self.data.warped(posterior.warp)).predict_values
        known = np.array(keys(self._exceptions.x), dtype=object)

        def predict(x: Array) -> tuple[Array, Array]:
            (centre, spread), asked = modelled(x), np.array(keys(x), dtype=object)
            for point in np.unique(known)[:, None]:
                own, at = self._exceptions.take(known == point), asked == point
                centre[at], spread[at] = own.y.mean(), max(own.stderr.mean(), own.y.std()) / np.sqrt(len(own))
            return centre, spread

        return predict

    def _averaged(self, gp: GPPosterior) -> Predictor:
        """Average a GP with a very smooth one, as far as each predicts held-out readings.

        One that suits a search follows the noise too closely to rank near ties, and where the two differ the error
        grows.
        """
        kernel = Stationary(np.inf, Lengthscales(self.data.space, _SMOOTH_LENGTHSCALE), variance_width=3.0)
        smooth = fit_gp(replace(self.training, warm_start={}), kernel, nugget=True, bend="log")
        models = [NoiseModel.of(each, self.data) for each in (gp, smooth)]
        weights = special.softmax([-model.held_out_loss / _TEMPERATURE for model in models])

        def predict(x: Array) -> tuple[Array, Array]:
            centres, spreads = np.stack([model.predict_values(x) for model in models], axis=1)
            centre = weights @ centres
            # Held-out readings everywhere say little of who is right in one place, as at a kink.
            spread = np.sqrt((weights / 2 + 1 / 4) @ (spreads**2 + (centres - centre) ** 2))
            return centre, spread * _OVERCONFIDENCE * student_factor(self._dof)

        return predict


def student_factor(dof: float) -> float:
    """Return how much to widen an estimated standard error, so that two of them cover as two known ones would."""
    return float(special.stdtrit(min(dof, 1e6), special.ndtr(2)) / 2)
