"""Dimensions, constraints, the encoding into the unit cube, and initial designs."""

from fbmco.space.candidates import Candidates
from fbmco.space.constraints import Linear
from fbmco.space.designs import Design, LatinHypercube, RandomDesign, Sobol
from fbmco.space.dimensions import Categorical, Integer, Real
from fbmco.space.fidelity import Fidelity
from fbmco.space.sampling import sample
from fbmco.space.space import Space
from fbmco.space.uncertain import Uncertain

__all__ = [
    "Candidates",
    "Categorical",
    "Design",
    "Fidelity",
    "Integer",
    "LatinHypercube",
    "Linear",
    "RandomDesign",
    "Real",
    "Sobol",
    "Space",
    "Uncertain",
    "sample",
]
