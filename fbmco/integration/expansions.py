"""Fitters that are sums of orthogonal terms. Every term has mean 0, so a fit's mean is its intercept."""

from __future__ import annotations

import functools
import heapq
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fbmco._utils.checks import check_count
from fbmco._utils.types import Array, Indices, Mask
from fbmco.errors import InvalidValue
from fbmco.integration.fitters import Fit, Fitter
from fbmco.integration.input_marginal import MAX_DEGREE, Marginal
from fbmco.integration.inputs import Inputs
from fbmco.integration.regression import forward_selection, ridge

_MAX_TERMS = 800
_CHUNK = 8192
_MAX_BATCH = 20_000  # folds times samples, which bounds the memory of a sparse fit


class Expansion(Fitter):
    """Products of up to `interactions` one-dimensional functions, the simplest first."""

    interactions: int
    sparse: bool

    @abstractmethod
    def _degrees(self, marginal: Marginal) -> tuple[int, ...]:
        """Return the degree of each of an axis's functions."""

    @abstractmethod
    def _functions(self, marginal: Marginal, x: Array, count: int) -> Array: ...

    def _max_degree(self) -> int:
        return self.interactions

    def fit(self, inputs: Inputs, x: Array, y: Array, trainings: list[Indices]) -> Iterator[Fit]:
        degrees = tuple(self._degrees(marginal) for marginal in inputs.marginals)
        factors, complexity = _terms(degrees, self.interactions, self._max_degree())
        if self.sparse:  # among far more terms than samples, one always fits by chance, and its mean is arbitrary
            factors = factors[: 3 * len(x) // 2]
        prior_weights = complexity[: len(factors)] ** -0.3

        def terms(at: Array, used: Mask | slice = slice(None)) -> Array:
            axes = zip(inputs.marginals, at.T, degrees, strict=True)
            functions = np.vstack([np.ones(len(at)), *(self._functions(m, v, len(own)) for m, v, own in axes)])
            return functools.reduce(np.multiply, (functions[column] for column in factors[used].T))

        # The folds share the terms of a small sample; those of a large one would not fit in memory.
        shared = terms(x) if len(x) <= _CHUNK else None

        def regressions() -> Iterator[tuple[Any, Array]]:
            if shared is None or not self.sparse:
                for rows in trainings:
                    seen = terms(x[rows]) if shared is None else shared[:, rows]
                    yield forward_selection(seen, y[rows], prior_weights) if self.sparse else ridge(seen, y[rows])
                return
            masks = np.array([np.bincount(rows, minlength=len(x)) > 0 for rows in trainings])
            for group in np.array_split(masks, math.ceil(masks.size / _MAX_BATCH)):
                yield from zip(*forward_selection(shared, y, prior_weights, group), strict=True)

        for mean, weights in regressions():

            def predict(wanted: Indices, mean: float = mean, weights: Array = weights) -> Array:
                if shared is not None:
                    return mean + (weights @ shared)[wanted]
                chunks = np.array_split(wanted, len(wanted) // _CHUNK + 1)
                return mean + np.concatenate([weights[weights != 0] @ terms(x[c], weights != 0) for c in chunks])

            yield Fit(predict, np.array([mean]))


@dataclass(frozen=True)
class Polynomial(Expansion):
    """A fitter for `stackmc`: a polynomial chaos expansion, whose mean is exact.

    Args:
        degree: The greatest total degree of a term, at most 12.
        interactions: The most inputs in one term; 1 is an additive model.
        sparse: Whether to keep only the terms that help, by forward selection. Otherwise it is a ridge regression.

    Raises:
        InvalidValue: If a count is below 1, or `degree` is above 12.
    """

    degree: int = 3
    _: KW_ONLY
    interactions: int = 1
    sparse: bool = False

    def __post_init__(self) -> None:
        check_count("degree", self.degree)
        check_count("interactions", self.interactions)
        if self.degree > MAX_DEGREE:
            raise InvalidValue(f"degree can be at most {MAX_DEGREE}, but is {self.degree}.")

    def _degrees(self, marginal: Marginal) -> tuple[int, ...]:
        return tuple(range(1, min(self.degree, marginal.max_degree) + 1))

    def _functions(self, marginal: Marginal, x: Array, count: int) -> Array:
        return marginal.polynomials(x, count)

    def _max_degree(self) -> int:
        return self.degree


@dataclass(frozen=True)
class ScorePolynomial(Polynomial):
    """Hermite polynomials of each continuous input's normal score, Φ⁻¹(quantile).

    They follow a function into a heavy tail, or up a pole at a bound, where those of the input itself cannot.
    """

    def _degrees(self, marginal: Marginal) -> tuple[int, ...]:
        return super()._degrees(marginal) if marginal.discrete else tuple(range(1, self.degree + 1))

    def _functions(self, marginal: Marginal, x: Array, count: int) -> Array:
        return marginal.polynomials(x, count) if marginal.discrete else marginal.score_polynomials(x, count)


@dataclass(frozen=True)
class Fourier(Expansion):
    """A fitter for `stackmc`: a series of cosines of each input's quantile, whose mean is exact.

    Args:
        frequencies: The most half-waves in one term, over all its inputs.
        interactions: The most inputs in one term; 1 is an additive model.
        sparse: Whether to keep only the terms that help, by forward selection. Otherwise it is a ridge regression.

    Raises:
        InvalidValue: If a count is below 1.
    """

    frequencies: int = 12
    _: KW_ONLY
    interactions: int = 1
    sparse: bool = False

    def __post_init__(self) -> None:
        check_count("frequencies", self.frequencies)
        check_count("interactions", self.interactions)

    def _degrees(self, marginal: Marginal) -> tuple[int, ...]:
        return tuple(range(1, int(min(self.frequencies, marginal.levels - 1)) + 1))

    def _functions(self, marginal: Marginal, x: Array, count: int) -> Array:
        return marginal.cosines(x, count)

    def _max_degree(self) -> int:
        return self.frequencies


@dataclass(frozen=True)
class Walsh(Expansion):
    """A fitter for `stackmc` on bits and unordered categories: their effects and interactions, whose mean is exact.

    Args:
        interactions: The most inputs in one term; 1 gives main effects only.
        sparse: Whether to keep only the terms that help, by forward selection. Otherwise it is a ridge regression.

    Raises:
        InvalidValue: If `interactions` is below 1.
    """

    interactions: int = 2
    _: KW_ONLY
    sparse: bool = False

    def __post_init__(self) -> None:
        check_count("interactions", self.interactions)

    def _degrees(self, marginal: Marginal) -> tuple[int, ...]:
        if marginal.levels > _MAX_TERMS:
            raise InvalidValue(f"Walsh needs discrete inputs of at most {_MAX_TERMS} values. Use Polynomial.")
        return (1,) * int(marginal.levels - 1)

    def _functions(self, marginal: Marginal, x: Array, count: int) -> Array:
        return marginal.contrasts(x)


@functools.lru_cache(16)
def _terms(degrees: tuple[tuple[int, ...], ...], interactions: int, max_degree: int) -> tuple[Indices, Array]:
    """Return each term's factors, as rows of the table of functions whose row 0 is 1, and its complexity.

    Complexity is the hyperbolic norm of Blatman and Sudret (2011), by which high degrees in one input
    come before products of many. If there are too many terms, the simplest are kept.
    """
    functions = [(axis, degree) for axis, own in enumerate(degrees) for degree in own]
    queue: list[tuple[float, int, tuple[int, ...]]] = [(d**0.7, d, (row,)) for row, (_, d) in enumerate(functions)]
    found: list[tuple[float, list[int]]] = []
    heapq.heapify(queue)
    while queue and len(found) < _MAX_TERMS:
        norm, total, rows = heapq.heappop(queue)
        found.append((norm, [row + 1 for row in rows] + [0] * (interactions - len(rows))))
        for row in range(rows[-1] + 1, len(functions) if len(rows) < interactions else 0):
            axis, degree = functions[row]
            if axis > functions[rows[-1]][0] and total + degree <= max_degree:
                heapq.heappush(queue, (norm + degree**0.7, total + degree, (*rows, row)))
    factors = np.array([rows for _, rows in found], dtype=np.intp).reshape(-1, interactions)
    return factors, np.array([norm for norm, _ in found]) ** (1 / 0.7)


def default_fitters(inputs: Inputs, count: int) -> list[Fitter]:
    """Return sparse fitters with many terms, and a simple one that needs few of the `count` samples."""
    if all(marginal.levels <= 64 for marginal in inputs.marginals):
        return [Polynomial(2), Walsh(2), Walsh(3, sparse=True)]
    sparse = Polynomial(8, interactions=3, sparse=True), Fourier(16, interactions=2, sparse=True)
    fitters: list[Fitter] = [Polynomial(2), *sparse]
    scores = ScorePolynomial(6, interactions=3, sparse=True)
    repeats_polynomial = all(marginal.normal or marginal.discrete for marginal in inputs.marginals)
    # With fewer samples than it has terms of one input, it only overfits.
    if not repeats_polynomial and count >= scores.degree * len(inputs):
        fitters.append(scores)
    return fitters
