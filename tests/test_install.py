"""An installation that cannot be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import mmstats

LASSO = """
import mmstats
data = {"y": [1, 3, 2, 5, 4, 7], "x": [1, 2, 3, 4, 5, 6], "z": [1, 0, 0, 1, 1, 0]}
result = mmstats.ols("y ~ x + z", data).fit_regularized(alpha=0.5, method="cd")
print(mmstats.__file__, result.selected)
"""


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "mmstats"
    shutil.copytree(Path(mmstats.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # Permissions do not stop root, but a file in the place of each folder does.
    for folder in [package, *(each for each in package.rglob("*") if each.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "cache")
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    environment = {**os.environ, **dict.fromkeys(names, blocked), "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", LASSO]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert done.stdout.strip() == f"{package / '__init__.py'} ['x']", done.stderr
    assert not list(tmp_path.rglob("*.nbi"))
