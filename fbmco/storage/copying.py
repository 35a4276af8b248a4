"""Copy a study from one storage to another, of any kinds."""

from __future__ import annotations

import os
import secrets
import shutil

from fbmco.errors import InvalidValue, StorageError
from fbmco.storage.entries import Entry
from fbmco.storage.log import LogStorage


def copy_study(source: LogStorage, target: LogStorage) -> Entry:
    """Write the study as it is now in one entry, so that the copy is whole or absent. Return that."""
    whole = source.read_whole()
    # Checkpoints may be large, so they stay where they are. What the copy goes on to write has folders of its own.
    settings = whole.settings
    folder = settings.get("trial_directories") or source.default_trial_directories(settings["name"])
    if os.path.isdir(folder):
        settings["trial_directories"] = folder
    old, new = settings["name"] + settings.get("folder_suffix", ""), f"-{secrets.token_hex(3)}"
    settings["folder_suffix"] = new
    if target.exists():
        raise _already_holds(target)
    for number, trial in whole.trials.items():
        name = trial.pop("folder", f"{number}-{old}")
        if trial["state"] != "pending":
            trial["folder"] = name
        elif os.path.isdir(checkpoints := os.path.join(folder, name)):
            _copy_folder(checkpoints, os.path.join(folder, f"{number}-{settings['name']}{new}"))
        if trial.pop("runner", None):  # its result will go to the original
            trial["attempts"] = [*trial.get("attempts", ()), {"ending": "lost"}]
    if not target.write(1, whole):
        raise _already_holds(target)
    return whole


def _copy_folder(source: str, target: str) -> None:
    try:
        shutil.copytree(source, target)
    except OSError as error:
        shutil.rmtree(target, ignore_errors=True)
        raise StorageError(f"Cannot copy the checkpoints of a running trial, {source}: {error}. Try again.") from error


def _already_holds(target: LogStorage) -> InvalidValue:
    return InvalidValue(f"{target} already holds a study, which is never overwritten. Choose another name.")
