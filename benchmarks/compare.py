"""Time two commits side by side: ``python -m benchmarks.compare OLD [NEW] [--groups ...]``.

Both run this checkout's cases, without the peers, in turns and on CPU time. The exit status is 1
if the new one is slower than the margin allows, ends at a higher objective, or fails.
"""

import argparse
import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.measure import Record

ROOT = Path(__file__).parents[1]
QUICK_GROUPS = ("small", "bootstrap", "likelihood", "l2e")
Cases = dict[str, Record]


def export(commit: str | None, folder: Path) -> Path:
    """The package at that commit, or as it is on disk, beside this checkout's benchmarks."""
    compiled = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks", ignore=compiled)
    if commit is None:
        shutil.copytree(ROOT / "mmstats", folder / "mmstats", ignore=compiled)
    else:
        command = ["git", "archive", commit, "mmstats"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def timed(folder: Path, arguments: list[str]) -> Cases:
    """The cases that ran. An old commit fails those of models that it lacks."""
    (output := folder / "timed.jsonl").write_text("")
    command = [sys.executable, "-m", "benchmarks", *arguments, "--no-peers", "--cpu"]
    subprocess.run([*command, "--json", output], cwd=folder, stdout=subprocess.DEVNULL, check=False)
    groups = map(json.loads, output.read_text().splitlines())
    return {case["name"]: case for group in groups for case in group["cases"]}


def fastest(rounds: list[Cases]) -> Cases:
    """Other work on the machine only ever adds time."""
    return {
        name: min((each[name] for each in rounds if name in each), key=lambda case: case["seconds"])
        for name in rounds[0]
    }


def verdicts(old: Cases, new: Cases, margin: float) -> Iterator[tuple[str, str]]:
    """A line for each case, and what was lost in it, if anything."""
    for name in old | new:
        before, after = old.get(name), new.get(name)
        times = "".join(
            f"{1000 * each['seconds']:12.2f}" if each else f"{'fails':>12}"
            for each in (before, after)
        )
        if before is None or after is None:
            yield f"{times}{'':10}  {name}", "FAILS" * (after is None)
            continue
        ratio, lost = after["seconds"] / before["seconds"], ""
        least, reached = before["objective"], after["objective"]
        if least is not None and not reached <= least + 1e-6 * abs(least):
            lost = "HIGHER OBJECTIVE"
        yield f"{times}{ratio:10.2f}  {name}", lost or "SLOWER" * (ratio > 1 + margin)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", nargs="?", help="a commit; by default the files on disk")
    parser.add_argument("--groups", nargs="+", default=QUICK_GROUPS)
    parser.add_argument("-k", default="", metavar="TEXT", help="only cases with TEXT in their name")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, where fixed costs show")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--margin", type=float, default=0.2, help="the loss of speed to let pass")
    given = parser.parse_args(arguments)
    chosen = [*given.groups, "-k", given.k, *["--quick"] * given.quick]
    with tempfile.TemporaryDirectory() as work:
        folders = [export(getattr(given, side), Path(work, side)) for side in ("old", "new")]
        rounds = [[timed(folder, chosen) for folder in folders] for _ in range(given.rounds)]
    old, new = (fastest(list(side)) for side in zip(*rounds, strict=True))
    if not new:
        parser.error("no case ran; see why with python -m benchmarks")
    found = list(verdicts(old, new, given.margin))
    print(f"{'old, ms':>12}{'new, ms':>12}{'new/old':>10}")
    print("\n".join(f"{line}  {lost}".rstrip() for line, lost in found))
    return int(any(lost for _, lost in found))


if __name__ == "__main__":
    sys.exit(main())
