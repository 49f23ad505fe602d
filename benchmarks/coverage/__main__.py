"""Run the simulation: ``python -m benchmarks.coverage [-k text] [--samples 2000] [--save]``."""

import argparse
import json
import pkgutil
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from benchmarks.coverage import studies
from benchmarks.coverage.cell import Cell, simulate

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results" / "coverage"
PAGE = ROOT / "docs" / "coverage.md"
HEADER = (
    "| model | errors | n | samples | default interval | bootstrap interval | LR size | LR power "
    "| failed |\n|---|---|--:|--:|--:|--:|--:|--:|--:|"
)


def all_cells() -> list[Cell]:
    modules = (each.name for each in pkgutil.iter_modules(studies.__path__))
    return [
        cell for name in modules for cell in import_module(f"{studies.__name__}.{name}").cells()
    ]


def _rate(value: float | None, low: float = 0.0, high: float = 1.0) -> str:
    if value is None:
        return ""
    return f"{100 * value:.1f}" if low <= value <= high else f"**{100 * value:.1f}**"


def _row(found: dict[str, Any]) -> str:
    intervals = [_rate(found[name], 0.93, 0.97) for name in ("default", "bootstrap")]
    tests = [_rate(found["size"], 0.035, 0.065), _rate(found["power"])]
    labels = [found[name] for name in ("model", "errors", "n", "samples")]
    return "| " + " | ".join(map(str, [*labels, *intervals, *tests, found["failed"]])) + " |"


def _file(cell: Cell) -> Path:
    return RESULTS / f"{cell.model.split()[0]}.json"


def _saved(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def _save(cell: Cell, found: dict[str, Any]) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    saved = _saved(_file(cell)) | {cell.name: found}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(saved[name])}" for name in sorted(saved))
    _file(cell).write_text("{\n" + lines + "\n}\n")


def _span(rates: pd.Series) -> str:
    ends = rates.dropna().agg(["min", "max"]).dropna()
    return "–".join(dict.fromkeys(f"{100 * end:.1f}" for end in ends))


def write_page() -> None:
    """Every cell goes to a data file, and each model's ranges to the page."""
    found = (_saved(_file(cell)).get(cell.name) for cell in all_cells())
    cells = pd.DataFrame([each for each in found if each])
    cells.to_csv(PAGE.parent / "data" / "coverage.csv", index=False, lineterminator="\n")
    lines = ["| model | cells | default interval | bootstrap interval | LR size |"]
    lines.append("|---|--:|--:|--:|--:|")
    for model, rows in cells.groupby("model", sort=False):
        spans = (_span(rows[name].astype(float)) for name in ("default", "bootstrap", "size"))
        lines.append(f"| {model} | {len(rows)} | {' | '.join(spans)} |")
    marked, table = r"(?s)(<!-- results -->).*(<!-- /results -->)", "\n".join(lines)
    page = re.sub(marked, rf"\1\n\n{table}\n\n\2", PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the cells whose name matches this pattern")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--no-bootstrap", action="store_true")
    parser.add_argument("--save", action="store_true", help="rewrite the table in the docs")
    given = parser.parse_args()
    cells = [cell for cell in all_cells() if re.search(given.k, cell.name)]
    tasks = (delayed(simulate)(cell, given.samples, not given.no_bootstrap) for cell in cells)
    print(HEADER)
    for cell, found in zip(cells, Parallel(given.jobs, return_as="generator")(tasks), strict=True):
        print(_row(found), flush=True)
        if given.save:
            _save(cell, found)
    if given.save:
        write_page()


if __name__ == "__main__":
    main()
