"""Give each worker one GPU, by the environment in which it starts."""

from __future__ import annotations

import os
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from fbmco._utils.checks import check_count
from fbmco.errors import InvalidValue


def environments(devices: Any, workers: int | None) -> list[dict[str, str]]:
    """Return each worker's variables. Devices count among those that this process can see, as torch's do."""
    listed = [] if isinstance(devices, str) or not isinstance(devices, Iterable) else list(devices)
    if not listed:
        raise InvalidValue(f"devices must list a GPU for each worker, as in [0, 1], but is {devices!r}.")
    if workers not in (None, len(listed)):
        raise InvalidValue("Each of the `devices=` gets a worker. Drop `workers=`; for two on a GPU, list it twice.")
    # AMD's runtime reads either, and prefers its own.
    variable = "HIP_VISIBLE_DEVICES" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA_VISIBLE_DEVICES"
    given = os.environ.get(variable)
    # As in CUDA, an invalid entry hides those after it.
    visible = list(takewhile(lambda name: name and name[0] != "-", map(str.strip, (given or "").split(","))))
    for device in listed:
        check_count("Each of the devices", device, least=0)
        if given is not None and device >= len(visible):
            raise InvalidValue(
                f"There is no device {device}: {variable}={given} leaves {len(visible)}, which count from 0."
            )
    names = [str(device) if given is None else visible[device] for device in listed]
    return [dict.fromkeys([variable, "CUDA_VISIBLE_DEVICES"], name) for name in names]
