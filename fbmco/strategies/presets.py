"""Strategies by name."""

from __future__ import annotations

from fbmco._checks import check_option
from fbmco.strategies.base import Strategy
from fbmco.strategies.bayesian import BayesianOptimization
from fbmco.surrogates import GP, Forest

PRESETS: dict[str, Strategy] = {
    "auto": BayesianOptimization(),
    "gp": BayesianOptimization(GP()),
    "forest": BayesianOptimization(Forest()),
}


def as_strategy(strategy: Strategy | str) -> Strategy:
    if isinstance(strategy, Strategy):
        return strategy
    check_option("strategy", strategy, PRESETS)
    return PRESETS[strategy]
