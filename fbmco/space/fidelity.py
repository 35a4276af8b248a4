"""A fidelity: a parameter that trades an evaluation's accuracy for its cost."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fbmco.errors import InvalidValue
from fbmco.space.dimensions import Categorical, Dimension, range_in_words


@dataclass(frozen=True)
class Fidelity:
    """A parameter for multi-fidelity search, such as a mesh's size, whose other levels approximate the target cheaply.

    The search chooses the level of each trial, and only a trial at the target can be the answer. A space has one
    fidelity at most, and its budget must be a `Cost`.

    Args:
        dimension: The levels: a `Real`, an `Integer` or an ordered `Categorical`, without a condition.
        target: The level that counts. By default it is the highest, or the last choice.

    Examples:
        >>> import fbmco as fb
        >>> fb.Space({"x": fb.Real(0, 1), "cells": fb.Fidelity(fb.Integer(8, 64, log=True))}).target_fidelity
        {'cells': 64}
    """

    dimension: Dimension
    _: KW_ONLY
    target: Any = None

    def level(self) -> Any:
        """Check the arguments. A space calls this, so that errors can name the parameter.

        Returns:
            The target level.

        Raises:
            InvalidValue: If the parameter is unordered or conditional, or the target is not one of its values.
        """
        dimension = self.dimension
        if isinstance(dimension, Categorical) and not dimension.ordered:
            raise InvalidValue("a fidelity's choices need an order. List the cheapest first, and set ordered to true.")
        if dimension.when:
            raise InvalidValue("a fidelity cannot be conditional. Drop its condition.")
        scale = dimension.scale()
        if self.target is None:
            return dimension.value(scale.high)
        number = dimension.number(self.target)
        if not np.isclose(scale.from_unit(scale.to_unit(np.array(number))), number, rtol=1e-9, atol=0):
            raise InvalidValue(f"the target cannot be {self.target!r}, as the fidelity is {range_in_words(dimension)}.")
        return dimension.value(number) if isinstance(dimension, Categorical) or dimension.step else number
