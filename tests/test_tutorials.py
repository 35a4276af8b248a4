import ast
import json
from pathlib import Path

import pytest
from matplotlib import pyplot

NOTEBOOKS = sorted((Path(__file__).parent.parent / "tutorials").glob("*.ipynb"))


@pytest.mark.filterwarnings("default", "error::fbmco.FallbackWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_draws_and_is_small(path, tmp_path, monkeypatch):
    """In this process, as a kernel for each notebook would spend most of its time on imports."""
    monkeypatch.setenv("FBMCO_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg"), pyplot.close("all")
    names, shown = {"__name__": "tutorial"}, []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            if isinstance(last, ast.Expr):
                exec(compile(ast.Module(statements, []), path.name, "exec"), names)
                shown.append(eval(compile(ast.Expression(last.value), path.name, "eval"), names))
            else:
                exec("".join(cell["source"]), names)
    assert pyplot.get_fignums() or any(each._repr_png_() for each in shown if hasattr(each, "_repr_png_"))
    assert path.stat().st_size < 250_000
