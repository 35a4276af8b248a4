"""Small problems that several test files use."""

import itertools
from collections import Counter

import numpy as np

import fbmco as fb
from fbmco.space import sample
from fbmco.surrogates import Data

SQUARE = {"a": fb.Real(0, 1), "b": fb.Real(0, 1)}

MIXED = {
    "rate": fb.Real(1e-5, 1.0, log=True),
    "depth": fb.Integer(1, 8),
    "kernel": fb.Categorical(["rbf", "poly", "linear"]),
    "degree": fb.Integer(2, 5, when={"kernel": "poly"}),
    "offset": fb.Real(0, 1, when={"degree": [3, 4]}),
}


def bowl(params):
    return (params["a"] - 0.3) ** 2 + (params["b"] - 0.6) ** 2


def mixed(params):
    kernel = {"rbf": 0.5, "linear": 1.0}.get(params["kernel"], params.get("offset", 0.7))
    return (np.log10(params["rate"]) + 2) ** 2 / 4 + (params["depth"] - 3) ** 2 / 10 + kernel


def noisy(objective, std, seed=0):
    rng = np.random.default_rng(seed)
    return lambda params: objective(params) + std * rng.standard_normal()


def data_of(objective=bowl, parameters=SQUARE, count=20, seed=0, **options):
    space = fb.Space(parameters)
    x = sample(space, count, np.random.default_rng([seed, 1]))
    return Data(space, x, np.array([objective(params) for params in space.decode(x)]), **options)


def params_of(study):
    return [trial.params for trial in study.trials]


TRADE_OFF = {"near": fb.Minimize(), "far": fb.Maximize()}
LIMITED = {"loss": fb.Minimize(), "total": fb.Limit(lower=1.2)}  # the least loss is 0.045, at (0.45, 0.75)


def metrics(params):
    """The front of "near" and "far" is the line from (0.3, 0.6) to (0.8, 0.6)."""
    far = -((params["a"] - 0.8) ** 2) - (params["b"] - 0.6) ** 2
    return {"loss": bowl(params), "total": params["a"] + params["b"], "near": bowl(params), "far": far}


def train(params, steps=20):
    for step in range(1, steps + 1):
        yield bowl(params) + 1 / step


def usually(holds):
    """Whether `holds(seed)` for most of five seeds, as the median run does. It stops once that is settled.

    What must hold for every seed is asserted inside `holds`.
    """
    counts = Counter()
    for seed in itertools.count():
        counts[outcome := bool(holds(seed))] += 1
        if counts[outcome] == 3:
            return outcome


def told(space, points, values, **settings):
    """A loop that was told these results."""
    loop = fb.BOLoop(space, **{"seed": 0} | settings)
    for point, value in zip(points, values, strict=True):
        loop.tell(dict(zip(space, np.atleast_1d(point).tolist(), strict=True)), value)
    return loop
