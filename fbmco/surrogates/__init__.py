"""Models of the objective: each turns the trials so far into a posterior."""

from fbmco.surrogates.base import Data, Posterior, Surrogate
from fbmco.surrogates.botorch.surrogate import BoTorchModel
from fbmco.surrogates.features import features
from fbmco.surrogates.forest import Forest
from fbmco.surrogates.gp.model import GP
from fbmco.surrogates.gp.posterior import GPPosterior
from fbmco.surrogates.reinterpolation import Reinterpolated
from fbmco.surrogates.warp import Warp

__all__ = [
    "GP",
    "BoTorchModel",
    "Data",
    "Forest",
    "GPPosterior",
    "Posterior",
    "Reinterpolated",
    "Surrogate",
    "Warp",
    "features",
]
