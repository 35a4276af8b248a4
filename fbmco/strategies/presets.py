"""Strategies by name."""

from __future__ import annotations

from fbmco._checks import check_option
from fbmco.strategies.base import Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.strategies.cross_entropy import CrossEntropy
from fbmco.strategies.fit_based import FitBasedSampling
from fbmco.strategies.immediate import ImmediateSampling
from fbmco.surrogates import GP, Forest

PRESETS: dict[str, Strategy] = {
    "auto": BayesianOptimization(),
    "gp": BayesianOptimization(GP()),
    "forest": BayesianOptimization(Forest()),
    "fit-based": FitBasedSampling(),
    "immediate": ImmediateSampling(),
    "cross-entropy": CrossEntropy(),
}


def as_strategy(strategy: Strategy | str) -> Strategy:
    if isinstance(strategy, Strategy):
        return strategy
    check_option("strategy", strategy, PRESETS)
    return PRESETS[strategy]
