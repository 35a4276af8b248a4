"""Build the parts of the site that are not Markdown files in this folder, and keep the site free of the network."""

from __future__ import annotations

import argparse
import json
import re
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from fbmco.cli.parser import parser

DOCS = Path(__file__).parent
ROOT = DOCS.parent
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
# The rows of the API page's table: a module, and some of its names.
API_ROWS = re.findall(r"^\| `(fbmco[\w.]*)` \|([^|]*)", (DOCS / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
MODULES = [*dict.fromkeys(module for module, _ in API_ROWS), "fbmco.errors"]
COMMANDS_PAGE = "reference/command-line.md"
SEARCH_SCRIPT = "search/worker.js"


def on_config(config: Any) -> None:
    _section(config.nav, "Getting started", "Tutorials")[:] = [f"tutorials/{each.stem}.md" for each in NOTEBOOKS]
    _section(config.nav, "Reference", "Modules")[:] = [{module: f"reference/{module}.md"} for module in MODULES]
    config.extra["polyfills"] = [SEARCH_SCRIPT]  # in place of the offline plugin's, which is on a CDN


def on_files(files: Files, config: Any) -> None:
    pages: dict[str, str | bytes] = {
        "index.md": _from_root("README.md"),
        "contributing.md": _from_root("CONTRIBUTING.md"),
        "changelog.md": _from_root("CHANGELOG.md"),
        SEARCH_SCRIPT: _search_script(files),
    }
    for module in MODULES:
        pages[f"reference/{module}.md"] = _module_page(module)
    for notebook in NOTEBOOKS:
        cells = nbformat.read(notebook, as_version=4)
        cells.metadata.language_info = {"name": "python"}  # for the colours
        text, resources = MarkdownExporter().from_notebook_node(cells, {"unique_key": notebook.stem})
        text = text.replace("](../docs/", "](../").replace(' border="1" class="dataframe"', "")
        pages[f"tutorials/{notebook.stem}.md"] = text
        pages |= {f"tutorials/{name}": picture for name, picture in resources["outputs"].items()}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links at the tutorials' pages, set formulas in MathML, and add the commands to their page."""
    if page.file.src_uri.startswith(("guides/", "getting-started/")):
        page.meta["search"] = {"boost": 2}  # whoever searches for a feature wants its guide before its benchmark
    markdown = re.sub(r"\]\((?:\.\./)?([^)]*)\.ipynb\)", r"](\1.md)", markdown)
    markdown = re.sub(r"```math\n(.*?)\n```", _formula, markdown, flags=re.DOTALL)
    return markdown + _commands() if page.file.src_uri == COMMANDS_PAGE else markdown


def _section(nav: list[Any], *titles: str) -> list[Any]:
    for title in titles:
        nav = next(entry[title] for entry in nav if isinstance(entry, dict) and title in entry)
    return nav


def _from_root(name: str) -> str:
    """Read a page whose links are written for the root of the repository."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\([A-Z]+\.md", lambda link: link[0].lower(), text.replace("](docs/", "]("))


def _module_page(module: str) -> str:
    """Describe a module's names in the order of the API page, which has the most used first."""
    names = re.findall(r"`(\w+)`", " ".join(listed for each, listed in API_ROWS if each == module))
    options = {"members": names, "group_by_category": False} if names else {}
    page = f"# {module}\n\n::: {module}\n    options: {json.dumps(options)}\n"
    for name in names:
        if ROOT.joinpath(*module.split("."), f"{name}.py").exists():  # mkdocstrings takes the name for that file's
            page += f"\n::: {module}.{name}.{name}\n"
            page += "    options: {show_root_heading: true, show_root_full_path: false}\n"
    return page


def _formula(match: re.Match[str]) -> str:
    return f'<div class="formula">{convert(match[1], display="block")}</div>'


def _search_script(files: Files) -> str:
    """Return our script for the search, with the source of the theme's worker as its constant."""
    (worker,) = (file for file in files if re.search(r"workers/search\.\w+\.min\.js$", file.src_uri))
    script = (DOCS / "assets" / "search-worker.js").read_text(encoding="utf-8")
    return f"const SEARCH_WORKER_SOURCE = {json.dumps(worker.content_string)};\n{script}"


def _commands() -> str:
    """Describe every command and argument, from the parser that the program uses."""
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    lines = ["", "| Command | What it does |", "|---|---|"]
    lines += [f"| [`{each.dest}`](#fbmco-{each.dest}) | {each.help} |" for each in commands._choices_actions]
    for name, command in commands.choices.items():
        positionals = [_spelling(action) for action in command._actions if not action.option_strings]
        usage = command.usage or " ".join(["%(prog)s", *positionals, "[options]"])
        lines += ["", f"## fbmco {name}", "", "```text", usage % {"prog": f"fbmco {name}"}, "```"]
        for paragraph in command.description.split("\n\n"):
            is_example = paragraph.startswith(" ")
            lines += ["", re.sub(r"(?m)^", "  ", paragraph) if is_example else _prose(paragraph)]
        lines += ["", "| Argument | Meaning |", "|---|---|"]
        for action in command._actions:
            if action.dest != "help" and action.help != argparse.SUPPRESS:
                meaning = _prose((action.help or "") % vars(action))
                if action.choices and not action.metavar:
                    meaning += ". One of " + ", ".join(f"`{choice}`" for choice in action.choices)
                lines.append(f"| `{_spelling(action)}` | {meaning} |")
    return "\n".join(lines) + "\n"


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or (action.option_strings[0].lstrip("-") if action.option_strings else action.dest).upper()
    if not action.option_strings:
        return {"?": f"[{value}]", "+": f"{value} ..."}.get(action.nargs, value)
    flags = ", ".join(action.option_strings)
    return flags if action.nargs == 0 else f"{flags} {value}"


def _prose(text: str) -> str:
    """Turn plain help into Markdown, with its flags and placeholders as code."""
    return re.sub(r"(--\w[\w-]*|\{[\w.]+\}|[<>]=?\w*)", r"`\1`", text).replace("|", r"\|")
