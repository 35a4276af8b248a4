"""Control variates, learned on some samples and tried on the others."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmco._utils.types import Array, Mask, Rng
from fbmco.errors import InvalidValue
from fbmco.integration.fitters import REPLICATES, Fitter
from fbmco.integration.inputs import Inputs
from fbmco.integration.uncertainty import outermost
from fbmco.mco import validation

_MAX_TRAINING = 20_000  # beyond this a fit barely improves, and time and memory stay linear


@dataclass(frozen=True)
class Controls:
    """A control variate is ratio · g(x) - E[g], which has mean 0 wherever the fit g has not seen x.

    Each fitter has a fit without each fold, and a last one without the outermost samples, which only serves the error.
    """

    masks: Mask  # the samples that each fit is without, (folds + 1, n)
    held_out: Array  # each sample's control, by the fit without its fold, (fitters, n)
    own_means: Array  # E[g] of that fit, (fitters, n)
    on_every_row: Array  # the controls' average over all samples and folds, (fitters,)
    on_kept_rows: Array  # each fit's average control outside its mask, (fitters, folds + 1)
    on_outermost: Array  # the last fit's controls on its mask, (fitters, outermost)
    mean_errors: Array  # its Gram matrix is the covariance of the errors in E[g], (fitters, REPLICATES)


def learn_controls(
    fitters: list[Fitter], inputs: Inputs, x: Array, y: Array, ratios: Array, folds: int, rng: Rng
) -> Controls:
    """Cross-fit the control variates. `x` is in the inputs' coordinates."""
    count = len(y)
    masks = np.vstack([validation.folds(count, folds, rng), outermost(x)])
    trainings = [rng.permutation(np.flatnonzero(~mask))[:_MAX_TRAINING] for mask in masks]
    held_out = np.zeros((len(fitters), count))
    own_means = np.zeros((len(fitters), count))
    on_every_row = np.zeros(len(fitters))
    on_kept_rows = np.zeros((len(fitters), len(masks)))
    on_outermost = np.zeros((len(fitters), masks[-1].sum()))
    mean_errors = np.zeros((len(fitters), REPLICATES))
    for index, fitter in enumerate(fitters):
        for fold, (mask, fit) in enumerate(zip(masks, fitter.fit(inputs, x, y, trainings), strict=True)):
            mean = fit.means.mean()
            predictions = fit.predict(np.arange(count))
            if not np.isfinite(predictions).all():
                raise InvalidValue("A fitter predicted values that are not finite. Use another.")
            control = ratios * predictions - mean
            on_kept_rows[index, fold] = control[~mask].mean()
            if fold == len(masks) - 1:
                on_outermost[index] = control[mask]
                continue
            share = mask.mean()
            held_out[index, mask] = control[mask]
            own_means[index, mask] = mean
            on_every_row[index] += share * control.mean()
            mean_errors[index] += share * (fit.means - mean)
    mean_errors /= math.sqrt(REPLICATES * (REPLICATES - 1))
    return Controls(masks, held_out, own_means, on_every_row, on_kept_rows, on_outermost, mean_errors)
