"""Ways to choose the next points, one file a method."""

from fbmco.strategies.auto import Auto
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.collectives import Collectives
from fbmco.strategies.cross_entropy import CrossEntropy
from fbmco.strategies.fit_based import FitBasedSampling
from fbmco.strategies.history import History
from fbmco.strategies.immediate import ImmediateSampling

__all__ = [
    "Auto",
    "BayesianOptimization",
    "Collectives",
    "CrossEntropy",
    "FitBasedSampling",
    "History",
    "ImmediateSampling",
    "Proposal",
    "Strategy",
]
