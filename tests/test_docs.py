import importlib
import re
import shlex
from pathlib import Path

import pytest

from fbmco.cli.parser import parser

ROOT = Path(__file__).parent.parent
PACKAGES = "space strategies surrogates acquisition mco integration study plots sklearn optuna"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for name, table in re.findall(r"`(\w+\.csv)`[^`]*```csv\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(table, encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_the_commands_in_the_manual_have_valid_arguments():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", "")
    scripts = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    commands = re.findall(r"^fbmco (\w.*?)(?: -- .*| &)?$", scripts, re.MULTILINE)
    assert commands
    for command in commands:
        parser().parse_args(shlex.split(command, comments=True))


@pytest.mark.parametrize("package", ["", *(f".{name}" for name in PACKAGES.split())])
def test_the_api_page_lists_every_public_name(package):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in importlib.import_module("fbmco" + package).__all__ if f"`{name}`" not in text] == []
