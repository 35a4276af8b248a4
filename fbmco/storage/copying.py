"""Copy a study from one storage to another, of any kinds."""

from __future__ import annotations

import os
from dataclasses import replace

from fbmco.errors import InvalidValue
from fbmco.storage.base import Storage, Transaction


def copy_study(source: Storage, target: Storage) -> Transaction:
    """Write the study as it is now in one transaction, so that the copy is whole or absent. Return that."""
    (whole,), _ = source.read(None)
    assert whole.name is not None
    whole.earlier_spaces = source.earlier_spaces()
    # Checkpoints may be large, so they stay where they are.
    if not whole.trial_directories and os.path.isdir(folder := source.default_trial_directories(whole.name)):
        whole.trial_directories = folder
    for trial in list(whole.trials.values()):
        if trial._runner:  # its result will go to the original
            whole.put(replace(trial, _runner="", _reruns=trial._reruns + 1))
    if target.exists() or target.append(whole, None) is None:
        raise InvalidValue(f"{target} already holds a study, which is never overwritten. Choose another name.")
    return whole
