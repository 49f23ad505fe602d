"""What the simulations share: their command line, their samples and their table in the docs."""

import argparse
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

import mmstats

PAGE = Path(__file__).parents[2] / "docs" / "replications.md"
Row = Sequence[object]


def repeat(trial: Callable[[np.random.Generator], object], samples: int) -> np.ndarray:
    """A row of figures for each seeded sample. Warnings are counted and printed, not hidden."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mmstats.MMStatsWarning)
        rows = [trial(np.random.default_rng(seed)) for seed in range(samples)]
    for name, count in Counter(warning.category.__name__ for warning in caught).items():
        print(f"{count} × {name}")
    return np.array(rows, dtype=float)


def timed(work: Callable[..., object], *arguments: object, **options: object) -> tuple:
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def counts(estimates: np.ndarray, truth: np.ndarray) -> tuple[int, int]:
    """The true and the false positives."""
    return np.count_nonzero(estimates[truth != 0]), np.count_nonzero(estimates[truth == 0])


def run(name: str, header: Row, rows: Callable[[int], Iterable[Row]], samples: int = 50) -> None:
    """Print a study's table; with ``--save``, put it between its markers on the page."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.papers.{name}")
    parser.add_argument("--samples", type=int, default=samples)
    parser.add_argument("--save", action="store_true", help=f"rewrite the table in {PAGE.name}")
    given = parser.parse_args()

    def lines() -> Iterator[Row]:
        yield from (header, ["---"] * len(header))
        yield from rows(given.samples)

    table = []
    for cells in lines():
        table.append("| " + " | ".join(map(str, cells)) + " |")
        print(table[-1], flush=True)
    if given.save:
        command = f"`{parser.prog} --samples {given.samples}`"
        marked = rf"(?s)(<!-- {name} -->).*(<!-- /{name} -->)"
        body = "\n".join(["", *table, "", command, ""])
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(re.sub(marked, lambda m: f"{m[1]}\n{body}\n{m[2]}", page), encoding="utf-8")
