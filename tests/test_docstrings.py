"""The public names' docstrings: that they cover what ruff cannot see, and that their examples run."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest

import fbmco as fb
from fbmco import errors
from fbmco.expectation import ExpectationResult
from fbmco.loop.from_table import Start
from fbmco.loop.minimize import Options
from fbmco.results.search_distribution import Agent, Generation, Mode, SearchDistribution
from fbmco.tables.import_report import ImportReport
from fbmco.trial import Correction

API = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
MODULES = sorted(set(re.findall(r"`([\w.]+)`", " ".join(re.findall(r"^\| (`fbmco[^|]*)", API, re.MULTILINE)))))
# Users meet these as what a public callable returns or raises.
RETURNED = [Agent, Correction, ExpectationResult, Generation, ImportReport, Mode, SearchDistribution, Start]
ERRORS = [each for each in vars(errors).values() if inspect.isclass(each) and issubclass(each, Exception)]
NOT_BUILT_BY_USERS = (fb.RunningTrial, SearchDistribution, Exception)


def public_objects():
    """Yield each public function and class, and their methods and properties, without overrides."""
    modules = map(importlib.import_module, MODULES)
    for public in [*(getattr(module, name) for module in modules for name in module.__all__), *RETURNED, *ERRORS]:
        yield public
        for name in dir(public) if inspect.isclass(public) else ():
            first = next(base for base in reversed(public.__mro__) if name in vars(base))
            if not name.startswith("_") and first.__module__.startswith("fbmco"):
                member = getattr(first, name)
                if isinstance(member, property | functools.cached_property) or inspect.isroutine(member):
                    yield member


def name_of(public):
    return (getattr(public, "fget", None) or getattr(public, "func", public)).__qualname__


PUBLIC = list(dict.fromkeys(public_objects()))
CALLABLES = list(filter(callable, PUBLIC))


def section(public, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.cleandoc(public.__doc__ or ""), re.MULTILINE)
    return found[1] if found else ""


def entries(public, title):
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", section(public, title), re.MULTILINE))


def test_every_public_name_has_a_docstring():
    # A dataclass without one gets its signature.
    assert [name_of(each) for each in PUBLIC if not each.__doc__ or each.__doc__.startswith(f"{name_of(each)}(")] == []


def test_every_argument_and_field_is_described_and_no_other():
    faults = {}
    for each in CALLABLES:
        if inspect.isclass(each) and issubclass(each, NOT_BUILT_BY_USERS):
            continue
        is_record = dataclasses.is_dataclass(each) and not section(each, "Args")
        is_record |= inspect.isclass(each) and issubclass(each, tuple)
        signature = inspect.signature(each.__init__ if dataclasses.is_dataclass(each) else each)
        names = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
        if difference := names ^ entries(each, "Attributes" if is_record else "Args"):
            faults[name_of(each)] = difference
    assert faults == {}


def test_every_returned_value_is_described():
    functions = [each for each in CALLABLES if not inspect.isclass(each)]
    returning = [each for each in functions if inspect.signature(each).return_annotation != "None"]
    assert [name_of(each) for each in returning if not section(each, "Returns")] == []


def test_whatever_raises_or_checks_its_arguments_names_the_errors():
    faults = {}
    for each in CALLABLES:
        parts = (
            [getattr(each, name, None) for name in ("__init__", "__post_init__")] if inspect.isclass(each) else [each]
        )
        written = [part for part in parts if hasattr(part, "__code__") and part.__code__.co_filename.endswith(".py")]
        code = "".join(map(inspect.getsource, written))
        raised = set(re.findall(r"\braise ([A-Z]\w+)", code))
        if re.search(r"\bcheck_(count|kind|number|option)\(", code):
            raised.add("InvalidValue")
        if missing := raised - entries(each, "Raises"):
            faults[name_of(each)] = missing
    assert faults == {}


def test_the_options_of_minimize_are_described():
    options = set(Options.__annotations__)
    assert entries(fb.minimize, "Keyword Args") == options
    for function in (fb.maximize, fb.optimize):
        assert options <= set(re.findall(r"`(\w+)`", section(function, "Args")))


@pytest.mark.parametrize("public", [each for each in PUBLIC if ">>>" in (each.__doc__ or "")], ids=name_of)
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {"__name__": "example"}, name_of(public), None, 0)
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, "".join(report)
