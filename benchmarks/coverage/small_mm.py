"""MM-estimates on few rows with leverage: ``python -m benchmarks.coverage.small_mm``.

Where R has robustbase, ``lmrob``'s intervals are simulated on the same samples.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mmstats

KINDS, SLOPES = ("HC0", "HC2", "HC3"), 3
LMROB = """
given <- commandArgs(TRUE); n <- as.integer(given[2]); rows <- as.matrix(read.table(given[1]))
held <- sapply(seq_len(nrow(rows) / n), function(k) {
  d <- rows[(k - 1) * n + seq_len(n), ]
  fit <- suppressWarnings(robustbase::lmrob(d[, 1] ~ d[, -1], k.max = 2000, max.it = 500))
  tryCatch(mean(apply(confint(fit)[-1, ], 1, prod) <= 0), error = function(e) NA)
})
cat(mean(held, na.rm = TRUE))
"""


def draw(rows: int, sample: int) -> Any:
    """The response, then three lognormal predictors that have no effect."""
    rng = np.random.default_rng([rows, sample])
    return np.column_stack([rng.standard_t(5, rows), rng.lognormal(size=(rows, SLOPES))])


def lmrob_coverage(drawn: list[Any]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "rows.txt"), np.vstack(drawn))
        (script := Path(folder, "cover.R")).write_text(LMROB)
        command = ["Rscript", str(script), str(data), str(len(drawn[0]))]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def simulate(rows: int, samples: int) -> dict[str, float]:
    """The share of the slopes that each 95% interval covers."""
    drawn, held = [draw(rows, sample) for sample in range(samples)], {kind: [] for kind in KINDS}
    for each in drawn:
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            X = np.column_stack([np.ones(rows), each[:, 1:]])
            fit = mmstats.RLM(each[:, 0], X).fit(start="robust")
            for kind, found in held.items():
                found.append(fit.get_robustcov_results(kind).pvalues.iloc[1:] >= 0.05)
    rates = {kind: float(np.mean(found)) for kind, found in held.items()}
    return rates | ({"lmrob": lmrob_coverage(drawn)} if shutil.which("Rscript") else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    for rows in (25, 50, 100):
        rates = simulate(rows, parser.parse_args().samples).items()
        print(rows, "rows:", *(f"{kind} {100 * rate:.1f}" for kind, rate in rates), flush=True)
