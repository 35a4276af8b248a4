"""The site's pages that do not live in this folder: the README, the tutorials, and the reference."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"), key=lambda path: int(path.name.partition("-")[0]))
# The modules in the first column of the API page's table.
_ROWS = re.findall(r"^\| (`fbmco[^|]*)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
MODULES = [*dict.fromkeys(re.findall(r"`([\w.]+)`", " ".join(_ROWS))), "fbmco.errors"]


def on_config(config: Any) -> None:
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Tutorials"] += [f"tutorials/{notebook.stem}.md" for notebook in NOTEBOOKS]
    sections["Reference"] += [{module: f"reference/{module}.md"} for module in MODULES]


def on_files(files: Files, config: Any) -> None:
    pages: dict[str, str | bytes] = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    for module in MODULES:
        pages[f"reference/{module}.md"] = f"# {module}\n\n::: {module}\n"
    for notebook in NOTEBOOKS:
        cells = nbformat.read(notebook, as_version=4)
        cells.metadata.language_info = {"name": "python"}  # for the colours
        text, resources = MarkdownExporter().from_notebook_node(cells, {"unique_key": notebook.stem})
        pages[f"tutorials/{notebook.stem}.md"] = text
        pages |= {f"tutorials/{name}": picture for name, picture in resources["outputs"].items()}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where the README and the tutorials lie outside `docs`."""
    markdown = re.sub(r"\]\((\.\./)?docs/", r"](\1", markdown)
    markdown = markdown.replace("../tutorials/", "tutorials/")
    return markdown.replace(".ipynb)", ".md)")
