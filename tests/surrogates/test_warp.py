"""The learned warp under ties, under noise and along a Pareto front."""

import numpy as np
import pytest

import fbmco as fb
from fbmco.strategies.history import build_history
from fbmco.surrogates import GP, Data
from fbmco.surrogates.multi_output import fit_outputs
from tests.problems import SQUARE


@pytest.mark.parametrize("floor", [0.0, 1e-17], ids=["exact", "rounded"])
def test_ties_at_the_best_value_do_not_collapse_the_warp(floor, rng):
    x = rng.random((40, 2))
    x[:25, 0] = 0  # a search that has crowded one face
    y = np.sin(3 * x[:, 0]) * (1.5 + np.sin(20 * x[:, 1])) + floor * rng.random(40)
    warp = GP().fit(Data(fb.Space(SQUARE), x, y, noisy=False)).warp
    assert warp.slope(0.0) <= 2 * warp.slope(y[25:].min())


def test_the_warp_is_nearly_linear_along_a_pareto_front(rng):
    loop = fb.BOLoop(SQUARE, goals={"u": fb.Minimize(), "v": fb.Minimize()}, noisy=False)
    for a, b in rng.random((30, 2)):
        loop.tell({"a": a, "b": b}, {"u": np.exp(8 * a + b), "v": np.exp(-8 * a + b)})
    posterior = fit_outputs(GP(), build_history(loop._study, noisy=False).data())
    for part, values in zip(posterior.parts, posterior.front.T, strict=True):
        assert part.warp.slope(values.min()) <= 2 * part.warp.slope(values.max())


@pytest.mark.parametrize("told", [True, False], ids=["told errors", "learned noise"])
@pytest.mark.parametrize("goal", [fb.Limit(lower=0.99), fb.Maximize()], ids=["limit", "objective"])
def test_noisy_readings_on_a_plateau_are_not_biased(goal, told):
    errors = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        loop = fb.BOLoop({"x": fb.Real(0, 1)}, goals={"purity": goal}, noisy=True)
        x = np.r_[np.linspace(0, 0.5, 12), np.linspace(0.6, 1, 8)]
        purity = 1 - 4 * np.maximum(x - 0.55, 0) ** 2 + rng.normal(0, 0.01, 20)
        for at, reading in zip(x, purity, strict=True):
            loop.tell({"x": at}, reading, stderr=0.01 if told else None)
        errors.append(loop.predict([{"x": at} for at in x[:12]])[0].mean() - purity[:12].mean())
    assert abs(np.median(errors)) < 0.001  # a tenth of the noise
