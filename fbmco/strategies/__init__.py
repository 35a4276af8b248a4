"""Ways to choose the next points, one file a method."""

from fbmco.strategies.base import Proposal, Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.history import History

__all__ = ["BayesianOptimization", "History", "Proposal", "Strategy"]
