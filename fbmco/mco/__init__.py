"""Monte Carlo optimisation: search distributions, their targets, and how they are validated."""

from fbmco.mco.annealing import CrossValidated, Geometric
from fbmco.mco.chart import Chart
from fbmco.mco.fitting import fit_mixture
from fbmco.mco.masking import Masked
from fbmco.mco.mixture import Mixture
from fbmco.mco.targets import AcquisitionTarget, Boltzmann, Elite, expected_best

__all__ = [
    "AcquisitionTarget",
    "Boltzmann",
    "Chart",
    "CrossValidated",
    "Elite",
    "Geometric",
    "Masked",
    "Mixture",
    "expected_best",
    "fit_mixture",
]
