"""Print pip constraints that pin each dependency of users to the oldest version declared."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["dask"] + extras["sklearn"]:
    bound = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement!r} needs a lower bound, written as name>=version.")
    print(f"{bound[1]}=={bound[2]}")
