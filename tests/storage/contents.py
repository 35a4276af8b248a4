"""What a stored study holds, to compare before and after a copy or a migration."""

import sqlite3
from contextlib import closing
from pathlib import Path

import fbmco as fb
from fbmco.storage.attachments import Attachments

DATA = Path(__file__).parents[1] / "data"
# A copy frees a running trial, and a folder's path depends on the study's.
_UNCOMPARED = {"_runner", "_attempts", "_folder", "_directory", "_curve", "corrections"}


def everything(location):
    study = fb.BOLoop.open(location)._study
    trials = [
        [{name: getattr(t, name) for name in {*t.__slots__} - _UNCOMPARED}, t.curves, *map(vars, t.corrections)]
        for t in study.trials
    ]
    problem = vars(study.problem) | {"space": Attachments().of_space(study.space), "goals": study.goals.to_plain()}
    return {
        "trials": trials,
        "problem": repr(problem),
        "earlier spaces": study.storage.read_whole().earlier_spaces,
        "settings": (study.name, study.settings, study.memory, study.headings, study.space_since, study.goals_since),
    }


def sql(path, *statements):
    """Run statements as a user would, and return the rows of the last."""
    with closing(sqlite3.connect(path)) as connection, connection:
        return [connection.execute(statement).fetchall() for statement in statements][-1]
