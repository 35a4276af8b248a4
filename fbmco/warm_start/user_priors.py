"""User priors: guesses, whole or partial, of where the optimum is."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fbmco._utils.types import Array, Params
from fbmco.errors import InfeasibleSpace, InvalidValue
from fbmco.space import Candidates, Space, sample
from fbmco.space.params_conversion import as_params, as_rows
from fbmco.space.sampling import nearest
from fbmco.storage.serialization import Unavailable

_MAX_GUESSES = 10_000
_PEAKS = 32  # the first guesses, which bounds the cost of the prior
_WIDTH = 0.2  # of a range
_CHOICE_WEIGHT = 0.5  # the share of a peak that stays with a guessed choice
_FLOOR = -2.0  # so that no region is ruled out, however far it is from a guess
_NOT_A_LIST = 'guesses must be a list of params, such as [{{"rate": 0.1}}], but is {!r}.'


def read_guesses(space: Space, given: Any, known: Sequence[Params] = ()) -> list[Params]:
    """Parse and validate guesses. A `known` one passes, even if the space no longer allows it."""
    try:
        rows = list(as_rows(space, given))
    except TypeError:
        raise InvalidValue(_NOT_A_LIST.format(given)) from None
    if len(rows) > _MAX_GUESSES:
        raise InvalidValue(f"{len(rows):,} guesses are past the limit of {_MAX_GUESSES:,}. Use Candidates for a list.")
    guesses = []
    for row in [rows] if space.takes_array and rows and np.isscalar(rows[0]) else rows:
        try:
            guess = as_params(space, row)
            if hasattr(given, "columns"):  # a table's gap leaves a parameter open
                guess = {name: value for name, value in guess.items() if value is not None}
            guess = guess if guess in known else _validated(space, guess)
        except InvalidValue as error:
            typed = ",".join(f"{name}={value}" for name, value in row.items()) if isinstance(row, dict) else ""
            shown = (f'"{typed}"' if typed else repr(row))[:200]
            raise InvalidValue(f"The guess {shown} cannot be used. {error}") from None
        guesses.append(guess)
    return guesses


def read_partial(space: Space, given: Any) -> Params:
    """Check params, whole or in part, as far as can be: a stored study lacks the code of its predicates."""
    if any(isinstance(each, Unavailable) for each in space.predicates):
        space = copy.copy(space)
        space.predicates = []
    return _validated(space, as_params(space, given))


def listed_guesses(given: Any) -> list[Params]:
    """Parse guesses without validating them, for a front end that has no space yet."""
    if hasattr(given, "columns"):
        return [{name: cell for name, cell in row.items() if cell == cell} for row in given.to_dict("records")]
    if given is None:
        return []
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]
    if not all(isinstance(guess, Mapping) for guess in listed):
        raise InvalidValue(_NOT_A_LIST.format(given))
    return list(map(dict, listed))


def _validated(space: Space, guess: Params) -> Params:
    """Drop the parameters that a guess makes inactive, and check that it has a feasible completion."""
    guess = {name: value for name, value in guess.items() if not _is_inactive(space, guess, name)}
    if not guess:
        raise InvalidValue("It has no value. Give at least one.")
    try:
        complete_guess(space, guess, np.full((1, len(space)), 0.5))
    except InfeasibleSpace:
        cause = "No candidate has those values" if isinstance(space, Candidates) else "It breaks a constraint"
        raise InvalidValue(f"{cause}. Change or drop it.") from None
    except InvalidValue as error:
        raise InvalidValue(str(error).replace("cannot be fixed at", "cannot be")) from None
    return guess


def complete_guess(space: Space, guess: Params, around: Array) -> Array:
    """Return the feasible point (1, d) with the guess's values that is nearest to `around`."""
    part = space.fix(guess)
    point = nearest(part, around)
    if part.feasible(point)[0]:
        return point
    if not part.movable.any():
        raise InfeasibleSpace("It breaks a constraint.")
    x = sample(part, 256, np.random.default_rng(0))
    return x[[np.sum((x - around) ** 2, axis=1).argmin()]]


class UserPrior:
    """A prior over the optimum's location, from the distinct guesses that the space still allows."""

    def __init__(self, space: Space, guesses: Sequence[Params]) -> None:
        self._space = space
        distinct: dict[bytes, Params] = {}
        for guess in guesses:
            with suppress(InvalidValue):
                guess = _validated(space, {name: value for name, value in guess.items() if name in space.dimensions})
                distinct.setdefault(space.coordinates([guess]).tobytes(), guess)
        self.params = list(distinct.values())
        self._x = space.coordinates(self.params)  # NaN where a guess gives no value

    def untried(self, tried: Array) -> list[Params]:
        """Return the guesses that no point matches. Each point counts for one guess, the most complete first."""
        free = np.ones(len(tried), dtype=bool)
        waiting = []
        for index in np.argsort(np.isnan(self._x).sum(axis=1), kind="stable").tolist():
            matches = np.flatnonzero(free & ~np.any(np.abs(tried - self._x[index]) > 1e-9, axis=1))
            free[matches[:1]] = False
            waiting += [index] * (not len(matches))
        return [self.params[index] for index in sorted(waiting)]

    def log_density(self, x: Array) -> Array:
        """Return the log density, relative to uniform, of a broad peak at each guess over a constant floor."""
        space = self._space
        offsets = x[:, None] - self._x[:_PEAKS]
        terms = -0.5 * (offsets / _WIDTH) ** 2 - np.log(_WIDTH * np.sqrt(2 * np.pi))
        if space.unordered.any():
            chosen = np.log(1 - _CHOICE_WEIGHT + _CHOICE_WEIGHT * space.sizes.clip(max=1e9) * (np.abs(offsets) < 1e-9))
            terms = np.where(space.unordered, chosen, terms)
        counts = ~np.isnan(offsets) & space.modelled & space.active(x)[:, None]
        peaks = np.logaddexp.reduce(np.sum(terms, axis=2, where=counts), axis=1) - np.log(offsets.shape[1])
        return np.logaddexp(peaks, _FLOOR)


def _is_inactive(space: Space, guess: Params, name: str) -> bool:
    return any(
        _is_inactive(space, guess, parent) or (parent in guess and guess[parent] not in wanted)
        for parent, wanted in space.conditions.wanted.get(name, {}).items()
    )
