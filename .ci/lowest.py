"""Print pip constraints that hold every dependency at the lowest version that pyproject.toml declares.

Torch stays at the tested version, as its older builds are gigabytes each.
"""

import re
import tomllib
from pathlib import Path

root = Path(__file__).parent.parent
project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
extras = [requirement for extra in project["optional-dependencies"].values() for requirement in extra]
for requirement in project["dependencies"] + extras:
    bound = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if bound and bound[1] != "torch":
        print(f"{bound[1]}=={bound[2]}")
print(*re.findall(r"^torch==.*", (root / "constraints.txt").read_text(), re.MULTILINE))
