"""How often the robust `compare_lm_test` rejects a true null at 5%, here and in statsmodels.

Run as ``python -m benchmarks.multiplier_test [samples]``.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import mmstats

# Rows, clusters, and whether an effect is absorbed for every four rows.
DESIGNS = [(40, 0, False), (400, 0, False), (200, 0, True), (200, 10, False), (200, 50, True)]


def pvalues(rng: np.random.Generator, n: int, clusters: int, absorbed: bool) -> list[float]:
    """Two columns are tested. The errors' spread follows the kept column, as one of them does."""
    groups = np.arange(n) * clusters // n

    def noise() -> np.ndarray:
        return rng.normal(size=n) + (rng.normal(size=clusters)[groups] if clusters else 0.0)

    x = noise()
    X = np.column_stack([np.ones(n), x, np.abs(x) + 0.5 * noise(), noise()])
    y = x + noise() * np.exp(0.5 * x)
    errors = {"cov_type": "HC1"}
    if clusters:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    own = {"absorb": np.arange(n) // 4} if absorbed else {}
    full, short = (mmstats.OLS(y, X[:, int(absorbed) : k], **own).fit(**errors) for k in (4, 2))
    found = [full.compare_lm_test(short, demean=demean).pvalue for demean in (False, True)]
    if absorbed:
        return found
    return [*found, sm.OLS(y, X).fit(**errors).compare_lm_test(sm.OLS(y, X[:, :2]).fit())[1]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mmstats.InferenceWarning)
    samples, rng, rows = int((sys.argv[1:] or [1000])[0]), np.random.default_rng(0), []
    for design in DESIGNS:
        rates = np.mean(np.array([pvalues(rng, *design) for _ in range(samples)]) < 0.05, axis=0)
        row = dict(zip(("rows", "clusters", "absorbed"), design, strict=True), samples=samples)
        rows.append(row | dict(zip(("mmstats", "demeaned", "statsmodels"), rates, strict=False)))
        print(rows[-1], flush=True)
    text = "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n"
    (Path(__file__).parent / "results" / "multiplier_test.json").write_text(text)
