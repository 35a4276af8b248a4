"""Monte Carlo optimisation: search distributions, their targets, and how they are validated."""

from fbmco.mco.agents import Cooling
from fbmco.mco.annealing import CrossValidated, Geometric
from fbmco.mco.coordinates import Chart
from fbmco.mco.fitting import fit_mixture
from fbmco.mco.mixture import Mixture
from fbmco.mco.objective_terms import Term
from fbmco.mco.targets import AcquisitionTarget, Boltzmann, Elite, expected_best
from fbmco.mco.truncated_mixture import Masked

__all__ = [
    "AcquisitionTarget",
    "Boltzmann",
    "Chart",
    "Cooling",
    "CrossValidated",
    "Elite",
    "Geometric",
    "Masked",
    "Mixture",
    "Term",
    "expected_best",
    "fit_mixture",
]
