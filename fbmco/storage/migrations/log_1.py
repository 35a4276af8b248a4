"""From log format 1, which kept what the code acts on inside texts and diagnostics, to format 5, which names it."""

from __future__ import annotations

import re

from fbmco._utils.types import Memory

_ROLES = {"earlier study": "transfer"}
_ROLES |= {origin: origin for origin in ("told", "design", "guess", "replicate", "final replicate")}
_ROLES |= {origin: origin for origin in ("noise check", "global", "local", "polish")}
_DIAGNOSTICS = {
    "expected cost": "expected_cost",
    "steps of a whole run": "whole_run",
    "earlier notes": "earlier_notes",
    "left trial": "abandons",
}
_RUNNER = re.compile(r"(\d+) (\S+) (\w+) (.*?) lease=(\S+) processes=(\S*) user=(\S*)", re.DOTALL)


def to_format_5(entry: Memory) -> Memory:
    _convert_settings(entry.get("settings", {}))
    for trial in entry.get("trials", ()):
        trial["role"] = _ROLES.get(trial["origin"])
        if trial.get("reason"):
            trial["fault"] = _fault(trial["state"], trial["reason"])
        if trial["diagnostics"]:
            _convert_diagnostics(trial, trial["diagnostics"])
        trial["attempts"] = [{"ending": "lost"}] * trial.pop("reruns", 0)
        if (runner := trial.pop("runner", None)) is not None:
            _convert_runner(trial, runner)
    return entry | {"format": 5}


def _convert_settings(settings: Memory) -> None:
    if isinstance(count := settings.get("steps"), int):
        settings["steps"] = {"count": count, "keep": "best", "nan": "fail"}
    if (strategy := settings.get("loop", {}).get("strategy")) == {"object": "Collectives with constraints"}:
        strategy.update(object="Collectives", has_constraints=True)
    for goal in (settings.get("goals") or {}).values():
        if "target" in goal and not goal.pop("has_scale", goal.get("scale", 1) != 1):  # a bare 1 stood for no scale
            goal["scale"] = None


def _fault(state: str, reason: str) -> str | None:
    if state == "excluded" and reason.startswith("broken objective"):
        return "broken objective"
    return "missing metric" if state == "done" else None


def _convert_diagnostics(trial: Memory, notes: Memory) -> None:
    trial |= {field: notes.pop(key) for key, field in _DIAGNOSTICS.items() if key in notes}
    if isinstance(notes.get("q"), dict) and "log_mass" in notes["q"]:  # a user's strategy may have a "q" of its own
        distributions = {key: notes.pop(key, None) for key in ("q", "uncorrected", "parts")}
        trial["generation"] = distributions | {"beta": notes.get("beta"), "is_local": "local" in notes}
    elif notes.get("restart") and trial["origin"] == "exploration":
        trial["generation"] = {"q": None}


def _convert_runner(trial: Memory, text: str) -> None:
    if match := _RUNNER.fullmatch(text):
        pid, started, run, host, lease, processes, user = match.groups()
        trial["runner"] = {"pid": int(pid), "started": float(started), "id": run, "host": host, "lease": float(lease)}
        trial["runner"] |= {"processes": processes, "user": user}
    else:
        # An empty text is a trial that was given up. Any other run had no lease, and may yet bring a late result.
        trial["attempts"].append({"ending": "lost" if text else "given back"})
