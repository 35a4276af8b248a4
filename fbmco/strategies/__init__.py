"""Strategies, which choose the next points to evaluate."""

from fbmco.strategies.auto.strategy import Auto
from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.collectives.strategy import Collectives
from fbmco.strategies.history import History
from fbmco.strategies.sampling.cross_entropy import CrossEntropy
from fbmco.strategies.sampling.fit_based import FitBasedSampling
from fbmco.strategies.sampling.immediate import ImmediateSampling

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
