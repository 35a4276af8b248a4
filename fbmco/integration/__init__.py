"""Expectations from few samples."""

from fbmco.integration.estimate import Estimate
from fbmco.integration.expansions import Fourier, Polynomial, Walsh
from fbmco.integration.fitters import Regressor

__all__ = ["Estimate", "Fourier", "Polynomial", "Regressor", "Walsh"]
