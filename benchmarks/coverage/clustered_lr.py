"""The size of likelihood-ratio tests: ``python -m benchmarks.coverage.clustered_lr``."""

import argparse
import warnings

import numpy as np

import mmstats
from benchmarks.coverage.linear import draw


def simulate(name: str, samples: int) -> dict[str, float]:
    """How often a true null is rejected at 5%, under each covariance."""
    model, pvalues = getattr(mmstats, name), {"cluster": [], "CR2": [], "CR3": []}
    for sample in range(samples):
        frame = draw("clustered", np.random.default_rng(sample), 200, 0.0)
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            full, restricted = model("y ~ x1 + x2", frame).fit(), model("y ~ x1", frame).fit()
            for kind, found in pvalues.items():
                clustered = full.get_robustcov_results(kind, kind != "cluster", cluster="id")
                found.append(clustered.compare_lr_test(restricted).pvalue)
    return {kind: float(np.mean(np.less(found, 0.05))) for kind, found in pvalues.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    for name in ("ols", "rlm"):
        print(name, simulate(name, parser.parse_args().samples), flush=True)
