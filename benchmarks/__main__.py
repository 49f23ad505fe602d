"""Time mmstats beside its peers: ``python -m benchmarks [groups] [--quick]``."""

import argparse
import importlib
import json
import os
import pkgutil
import platform
import re
import sys
import traceback
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from threadpoolctl import threadpool_info

from benchmarks import cases
from benchmarks.harness import report
from benchmarks.harness.measure import Record, measure
from benchmarks.harness.publish import publish

ROOT = Path(__file__).parents[1]
GROUPS = sorted(module.name for module in pkgutil.iter_modules(cases.__path__))


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of: {', '.join(GROUPS)}")
    parser.add_argument("--all", action="store_true", help="run the optional groups too")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that all runs")
    parser.add_argument("-k", default="", metavar="TEXT", help="only cases with TEXT in their name")
    parser.add_argument("--no-peers", action="store_true", help="time mmstats alone")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument(
        "--json", type=Path, help="add each group's results to this file, as a line"
    )
    parser.add_argument(
        "--save",
        action="store_true",
        help="write benchmarks/results/, and from it the ranges, plot and data file of the manual",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.groups if name not in GROUPS]:
        parser.error(f"no group {unknown[0]!r}; there are {', '.join(GROUPS)}")
    if options.save and (options.quick or options.k or options.no_peers):
        parser.error("--save publishes whole groups, at full size")
    return options


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    blas = next((pool for pool in threadpool_info() if pool["user_api"] == "blas"), None)
    kernels = (
        f", {blas['internal_api']} ({blas.get('architecture')}, {blas['num_threads']} threads)"
        if blas
        else ""
    )
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, Python "
        f"{platform.python_version()}, NumPy {version('numpy')}{kernels}"
    )


def run_group(name: str, module: ModuleType, options: argparse.Namespace) -> tuple[Record, int]:
    """The group's records, and how many cases broke or ended above a peer's objective."""
    title = (module.__doc__ or name).splitlines()[0].rstrip(".")
    print(f"\n== {title} ==\n{report.text_line(('', *report.HEADER[1:]))}", flush=True)
    records, faults = [], 0
    for case in module.cases(options.quick):
        if options.k not in case.name:
            continue
        try:
            record = measure(case, cpu=options.cpu, peers=not options.no_peers)
        except Exception:
            print(f"{case.name}\n    FAILED\n{traceback.format_exc()}", flush=True)
            faults += 1
            continue
        print("\n".join(map(report.text_line, report.rows(record))), flush=True)
        faults += any(peer["outcome"] == "better" for peer in record["peers"])
        records.append(record)
    optional = getattr(module, "OPTIONAL", False)
    where = machine() + ", CPU time" * options.cpu
    group = {"name": name, "title": title, "optional": optional, "machine": where}
    return group | {"cases": records}, faults


def save(group: Record, root: Path = ROOT) -> None:
    """Keep the group's results, and rebuild the pages from all that are kept."""
    folder = root / "benchmarks" / "results"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{group['name']}.json").write_text(json.dumps(group, indent=1) + "\n")
    publish(root)


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    print(machine())
    faults = 0
    for name in options.groups or GROUPS:
        module = importlib.import_module(f"{cases.__name__}.{name}")
        if options.groups or options.all or not getattr(module, "OPTIONAL", False):
            group, found = run_group(name, module, options)
            faults += found
            if options.json:
                with options.json.open("a") as file:
                    print(json.dumps(group), file=file)
            if options.save and not found:
                save(group)
    if faults:
        print(
            f"\n{faults} case(s) failed or ended above a peer's objective; nothing of their "
            "groups is saved."
        )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
