"""Copy a study from one storage to another, of any kinds."""

from __future__ import annotations

import os

from fbmco.errors import InvalidValue
from fbmco.storage.entries import Entry
from fbmco.storage.log import LogStorage


def copy_study(source: LogStorage, target: LogStorage) -> Entry:
    """Write the study as it is now in one entry, so that the copy is whole or absent. Return that."""
    whole = source.read_whole()
    # Checkpoints may be large, so they stay where they are.
    folder = source.default_trial_directories(whole.settings["name"])
    if not whole.settings.get("trial_directories") and os.path.isdir(folder):
        whole.settings["trial_directories"] = folder
    for trial in whole.trials.values():
        if trial.pop("runner", None):  # its result will go to the original
            trial |= {"is_released": True, "reruns": trial.get("reruns", 0) + 1}
    if target.exists() or not target.write(1, whole):
        raise InvalidValue(f"{target} already holds a study, which is never overwritten. Choose another name.")
    return whole
