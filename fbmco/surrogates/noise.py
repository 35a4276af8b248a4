"""Whether values are noisy, judged without replicates."""

from __future__ import annotations

from dataclasses import replace

from fbmco.surrogates.base import Data
from fbmco.surrogates.gp import GP, thinned

_DECISIVE = 4.0  # in nats: odds of about 50 to 1
_MATERIAL = 1e-4  # a variance in model units; a smaller nugget only absorbs a kink or rounding


def looks_noisy(data: Data) -> bool:
    """Whether a GP with a nugget explains the values decisively better than one that interpolates.

    A rugged exact function can look noisy too. Only a replicate tells the two apart.
    """
    data = replace(thinned(data), noisy=None)
    try:
        smoothing = GP(nugget=True).fit(data)
        return (
            smoothing.noise > _MATERIAL
            and GP(nugget=False).fit(data).memory["loss"] > smoothing.memory["loss"] + _DECISIVE
        )
    except Exception:  # whatever broke the GP must not cost the user a trial or the result
        return False
