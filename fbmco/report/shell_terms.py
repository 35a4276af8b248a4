"""Messages as the command line spells them.

The layers below know only Python. Where a message names a call or an argument that the command line has too, it puts
that in backticks, and the commands translate it here on its way out.
"""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Callable
from contextlib import suppress

_SAME_NAME = (
    "budget|cost|decimal|devices|encoding|fill|ignore|keep|levels|mixture|name|parameters|replicate|sheet|steps|value"
    "|workers"
)
_RENAMED = r"learn_from=fbmco\.Renamed\(study(?:, (\{.*?\}))?(?:, choices=(\{.*\}))?\)"
_TERMS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"mixture=\[\]": "--mixture none",
    r'mixture="(.*)"': r"--mixture \1",
    r'fill=\{"(.*)": \.\.\.\}': r'--fill "\1=..."',
    rf"({_SAME_NAME})=": r"--\1",
    rf"({_SAME_NAME})=([\d,]+)": r"--\1 \2",
    r"budget=fbmco\.Cost\(\.\.\.\)": "fbmco update --cost",
    r"budget=fbmco\.Cost\((\d+)\)": r"--cost \1",
    "goals=": "--goal",
    "learn_from=": "--learn-from",
    "columns=": "--column NAME=HEADING",
    r'columns=\{"(.*)": \.\.\.\}': r'--column "\1=HEADING"',
    r'columns=\{"(.*)": "(.*)"\}': r'--column "\1=\2"',
    "noisy=True": "fbmco update --noisy",
    "noisy=False": "--no-noisy",
    "overwrite=True": "--overwrite",
    "pending=True": "--pending",
    "skip_odd_rows=True": "--skip-odd-rows",
    "None": "none",
    "correct": "fbmco correct",
    "retry": "fbmco retry",
    r"correct\((\d+), \.\.\.\)": r"fbmco correct STUDY \1 ...",
    r"correct\((\d+), \.\.\., params=\.\.\.\)": r"fbmco correct STUDY \1 ... --set NAME=VALUE",
    r"exclude\((\d+)\)": r"fbmco exclude STUDY \1",
    r"fbmco\.from_table": "fbmco init --from",
    r"fbmco\.optimize\(.*\)": "a --goal",
    r"BOLoop\.open\(path\)\.import_table\(table\)": "fbmco import",
    r"BOLoop\.open\(path, strategy=\.\.\.\)": "fbmco update --strategy",
    r"BOLoop\(space, storage=\.\.\.\)": "the script that made it",
    "update_goals": "fbmco update --goal",
    "update_space": "fbmco update --space",
    r"update_space\(candidates\)": "fbmco update --candidates",
    r"result\.params": "fbmco best --json",
    _RENAMED: lambda found: _renaming(*found.groups()),
}


def in_shell_terms(message: str) -> str:
    """Translate the terms in backticks. Any other text, which may be the user's, stays as it is."""
    return re.sub("`([^`\n]{1,2000})`", _translated, message)


def _translated(quoted: re.Match[str]) -> str:
    for pattern, spelling in _TERMS.items():
        if found := re.fullmatch(pattern, quoted[1]):
            with suppress(ValueError, SyntaxError):  # a choice that is a Python object
                return found.expand(spelling) if isinstance(spelling, str) else spelling(found)
    return quoted[0]


def _renaming(names: str | None, choices: str | None) -> str:
    pairs = [f"{old}={new}" for old, new in ast.literal_eval(names or "{}").items()]
    for name, own in ast.literal_eval(choices or "{}").items():
        pairs += [f"{name}:{old}={new}" for old, new in own.items()]
    return "fbmco update STUDY --learn-from EARLIER" + "".join(f" --rename {shlex.quote(pair)}" for pair in pairs)
