"""Average a model over feasible points: the numbers behind importance and partial dependence."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from fbmco._utils.global_state import isolated_numerics
from fbmco._utils.types import Array, Mask
from fbmco.plots.fitted import Fitted
from fbmco.plots.scales import BrokenScale
from fbmco.space import Candidates, Space, sample
from fbmco.surrogates.base import Oracles

_DRAWS = 100
_MAX_CANDIDATES = 20_000


def sobol_shares(model: Fitted, with_draws: int = 0) -> dict[str, Array]:
    """Return each parameter's share of the total Sobol indices, largest first, by Jansen's estimator.

    That is the mean squared change when it alone is redrawn. The share under the posterior mean comes first, and for
    the greatest `with_draws` parameters those under the posterior's draws follow.
    """
    space, rng = model.space, np.random.default_rng(0)
    # An inactive parameter sits at its centre, but needs a random value if a change of parent activates it.
    x, other = (
        np.where(space.active(points), points, rng.random(points.shape))
        for points in (sample(space, 1024, rng) for _ in range(2))
    )
    columns = [column for column in range(len(space)) if column not in space.fixed]

    def changes(oracles: Oracles, columns: list[int]) -> Array:
        before, squares = oracles(x), []
        for column in columns:
            moved, is_feasible = _moved(space, x, [column], other[:, [column]])
            squares.append((oracles(moved) - before) ** 2 @ is_feasible / max(is_feasible.sum(), 1))
        return np.array(squares) / np.maximum(np.sum(squares, axis=0), 1e-300)

    with isolated_numerics():
        shares = changes(lambda points: model.posterior.predict(points)[0][None], columns)
        order = np.argsort(-shares[:, 0], kind="stable")
        result = {space.names[columns[place]]: shares[place] for place in order}
        if len(top := order[:with_draws]):
            drawn = changes(model.posterior.draw(_DRAWS, rng), [columns[place] for place in top]) * shares[top].sum()
            result |= {name: np.r_[result[name], each] for name, each in zip(result, drawn, strict=False)}
    return result


def dependence(model: Fitted, columns: list[int], units: Array, with_draws: bool = False) -> Array:
    """Average the prediction with some columns at each of the `units` (n, columns); NaN where nothing is feasible.

    The posterior median's average comes first, and then any draws', (1 + draws, n).
    """
    space, rng = model.space, np.random.default_rng(0)
    rows = sample(space, 2048, rng)
    is_active = space.active(rows)[:, columns].all(axis=1)
    rows = (rows[is_active] if is_active.any() else rows)[: np.clip(32_768 // len(units), 1, 512)]
    x, is_feasible = _moved(space, np.tile(rows, (len(units), 1)), columns, np.repeat(units, len(rows), axis=0))
    is_used = is_feasible.reshape(len(units), -1)
    is_used &= is_used.cumsum(axis=1) <= 64
    # Under a logarithmic warp a small overshoot is a huge value, and would dominate the mean. So would a diverged run.
    every = model.all_levels.y[model.all_levels.usable]
    ceiling = BrokenScale(every).bulk[1] + np.nanmin(model.history.y) - every.min()  # cheap levels may all be lower
    averages = np.full((1 + _DRAWS * with_draws, len(units)), np.nan)
    with isolated_numerics():
        oracles = model.posterior.draw(_DRAWS, rng) if with_draws else None
        for place, (points, used) in enumerate(zip(np.split(x, len(units)), is_used, strict=True)):
            if used.any():
                values = np.vstack(
                    [model.posterior.predict(points[used])[0], *(oracles(points[used]) if oracles else ())]
                )
                averages[:, place] = np.minimum(model.posterior.warp.inverse(values), ceiling).mean(axis=1)
    return model.sign * averages


def _moved(space: Space, x: Array, columns: list[int], units: Array) -> tuple[Array, Mask]:
    """Set some columns of feasible points, and change the others as little as they must. Say which are feasible."""
    moved = x.copy()
    moved[:, columns] = units
    if isinstance(space, Candidates):
        pool = space.some(_MAX_CANDIDATES, np.random.default_rng(0))
        weights = np.ones(len(space))
        # A level is met exactly, and a number that has many values nearly.
        levels = np.array([len(np.unique(pool[:, column])) for column in columns])
        weights[columns] = np.where((levels**2 <= len(pool)) | space.unordered[columns], 1e4, 3)
        found = pool[KDTree(pool * weights).query(moved * weights)[1]]
        return found, np.all(np.abs(found - moved)[:, columns] <= 0.15, axis=1)
    if space.linear.in_equality[columns].any():
        moved = _in_proportion(space, moved, columns)
    return moved, space.feasible(moved)


def _in_proportion(space: Space, x: Array, held: list[int]) -> Array:
    """Restore the equalities while the other parts keep their ratios, as in a mixture's trace plot (Piepel, 1982)."""
    linear, numbers = space.linear, space.numbers(x)
    rows = linear.matrix[linear.equalities]
    parts = np.maximum(numbers - [scale.low for scale in space.scales], 0) * linear.in_equality * space.movable
    parts[:, held] = 0
    directions = rows * parts[:, None]
    missing = linear.upper[linear.equalities] - numbers @ rows.T
    numbers += np.einsum("ni,nij,njd->nd", missing, np.linalg.pinv(directions @ rows.T), directions)
    x = x.copy()
    for column in np.flatnonzero(parts.any(axis=0)):
        scale = space.scales[column]
        x[:, column] = scale.to_unit(np.clip(numbers[:, column], scale.low, scale.high))
    return x
