import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Runs a script to its end, and gives its output.

    Unlike `python` it adds no imports, which every process that the script spawns would have to repeat.
    """
    monkeypatch.chdir(tmp_path)

    def run(code):
        Path("script.py").write_text(f"import os, sys\nsys.path.insert(0, {str(Path(__file__).parents[2])!r})\n{code}")
        return subprocess.check_output([sys.executable, "-u", "script.py"], text=True, timeout=240)

    return run
