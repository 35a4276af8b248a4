"""Strategies by name."""

from __future__ import annotations

from fbmco.strategies.auto.strategy import Auto
from fbmco.strategies.base import Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.collectives.strategy import Collectives
from fbmco.strategies.random_search import RandomSearch
from fbmco.strategies.sampling.cross_entropy import CrossEntropy
from fbmco.strategies.sampling.fit_based import FitBasedSampling
from fbmco.strategies.sampling.immediate import ImmediateSampling
from fbmco.surrogates import GP, Forest

PRESETS: dict[str, Strategy] = {
    "auto": Auto(),
    "gp": BayesianOptimization(GP()),
    "forest": BayesianOptimization(Forest()),
    "fit-based": FitBasedSampling(),
    "immediate": ImmediateSampling(),
    "cross-entropy": CrossEntropy(),
    "collectives": Collectives(),
    "random": RandomSearch(),
}
