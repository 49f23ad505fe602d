"""What a fit on Dask promises, tried on two worker processes of 400 MB.

    python -m benchmarks.cluster_limits [trial ...]

The figures go to benchmarks/results/cluster_limits.json. "large" writes 3.2 GB of files.
"""

import json
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil

import mmstats
from benchmarks.cases.dask import watching
from benchmarks.cluster import WORKERS, loopback_client

RESULTS = Path(__file__).parent / "results" / "cluster_limits.json"
WORKER_BYTES = 400_000_000
FITS = {
    "least squares": ("ols", "y ~ {}", {}),
    "least squares, clustered": ("ols", "y ~ {}", {"cluster": "firm"}),
    "exact quantile": ("quantreg", "y ~ {}", {"q": 0.7}),
    "exact quantile, clustered": ("quantreg", "y ~ {}", {"q": 0.7, "cluster": "firm"}),
    "smoothed quantile": ("quantreg", "y ~ {}", {"q": 0.7, "smooth": "gaussian"}),
    "L2E": ("l2e", "y ~ {}", {}),
    "Huber": ("rlm", "y ~ {}", {}),
    "logit": ("logit", "event ~ {}", {}),
    "Poisson": ("poisson", "count ~ {}", {}),
    "multinomial": ("mnlogit", "choice ~ {}", {}),
    "least squares, two effects": ("ols", "y ~ {} | firm + year", {"cluster": "firm"}),
    "Poisson, two effects": ("poisson", "count ~ {} | firm + year", {"cluster": "firm"}),
    "2SLS": ("ols", "y ~ {} | d ~ z1 + z2", {"cov_type": "HC1"}),
    "2SLS, two effects": ("ols", "y ~ {} | firm + year | d ~ z1 + z2", {"cluster": "firm"}),
}


def piece(n: int, width: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    X, (z1, z2, noise) = rng.standard_normal((width, n)), rng.standard_normal((3, n))
    firm, year = rng.integers(2000, size=n), rng.integers(10, size=n)
    eta = X.sum(axis=0) / width + 0.3 * np.sin(firm) + 0.02 * year
    columns = {f"x{j}": x for j, x in enumerate(X)} | {"firm": firm, "year": year}
    columns |= {"z1": z1, "z2": z2, "d": z1 - z2 + noise + rng.standard_normal(n)}
    columns["y"] = eta + noise + 10 * (rng.random(n) < 0.05)
    columns["count"], columns["event"] = rng.poisson(np.exp(eta)), eta > rng.logistic(size=n)
    columns["choice"] = (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    return pd.DataFrame(columns)


@contextmanager
def files(count: int, n: int, width: int) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            path = Path(folder, f"{seed:04}.parquet")
            piece(n, width, seed).to_parquet(path, compression=None, use_dictionary=False)
        yield dd.read_parquet(folder, split_row_groups=False)


@contextmanager
def cluster() -> Iterator[Any]:
    # By name: a restarted worker is sent the configuration, which must not hold a client.
    with (
        loopback_client(WORKER_BYTES) as client,
        client.as_current(),
        dask.config.set(scheduler="dask.distributed"),
    ):
        yield client
        # Closing a cluster while it is restarting a worker can hang.
        client.wait_for_workers(WORKERS, timeout=120)


def fit(name: str, data: Any) -> tuple[Any, int]:
    """The result, and the passes from the formula to the summary."""
    model, formula, options = FITS[name]
    right = " + ".join(column for column in data.columns if column.startswith("x"))
    with watching() as seen:
        result = getattr(mmstats, model)(formula.format(right), data).fit(**options)
        str(result.summary())
    assert result.convergence.converged
    return result, len(seen.passes)


def difference(ours: Any, other: Any) -> float:
    """The largest change in an estimate or an error, in errors."""
    changes = [(ours.params - other.params) / other.bse, ours.bse / other.bse - 1]
    return float(f"{np.abs(np.array(changes)).max():.2g}")


def megabytes(client: Any) -> list[int]:
    pids = sorted(client.run(os.getpid).values())
    return [round(psutil.Process(pid).memory_info().rss / 1e6) for pid in pids]


def large() -> dict[str, Any]:
    """The columns that a fit reads are four times the workers' memory."""
    n, width = 100_000, 19
    count = 4 * WORKERS * WORKER_BYTES // (8 * (width + 1) * n)
    found: dict[str, Any] = {"rows": count * n, "columns": width + 1}
    with files(count, n, width) as data, cluster() as client:
        before = set(client.run(os.getpid).values())
        for name in ("exact quantile", "least squares, two effects"):
            with watching() as seen:
                passes = fit(name, data)[1]
            found[name] = {"passes": passes, "client's peak MB": round(seen.peak / 1e6)}
            print(name, found[name], flush=True)
        return found | {"workers that died": len(before - set(client.run(os.getpid).values()))}


def too_large() -> dict[str, Any]:
    """A partition that kills its worker, and memory held by others that pauses both."""

    def refusal(data: Any) -> dict[str, Any]:
        began = time.monotonic()
        try:
            fit("least squares", data)
        except mmstats.DataError as error:
            return {"seconds": round(time.monotonic() - began), "message": str(error)}
        raise AssertionError("The fit was expected to fail.")

    def hoard() -> None:
        spare = int(0.86 * WORKER_BYTES) - psutil.Process().memory_info().rss
        threading.main_thread().hoard = np.ones(spare // 8)  # type: ignore[attr-defined]

    with cluster() as client:
        with files(1, 2_000_000, 19) as data:
            found = {"a partition of 320 MB": refusal(data)}
        client.wait_for_workers(WORKERS, timeout=120)
        with files(4, 1000, 3) as data:
            fit("least squares", data)
            client.run(hoard)
            found["paused workers"] = refusal(data)
            client.run(lambda: delattr(threading.main_thread(), "hoard"))
    return found


def creep() -> dict[str, Any]:
    """The workers' resident memory after each of twenty fits, with Dask's profiler off."""
    unprofiled = dask.config.set({"distributed.worker.profile.enabled": False})
    with files(2, 60_000, 10) as data, unprofiled, cluster() as client:
        return _twenty_fits(data, client)


def creep_profiled() -> dict[str, Any]:
    """The same under Dask's defaults, by which a worker keeps an hour of sampled stacks."""
    with files(4, 60_000, 10) as data, cluster() as client:
        return _twenty_fits(data, client)


def _twenty_fits(data: Any, client: Any) -> dict[str, Any]:
    after = []
    for _ in range(20):
        fit("exact quantile", data)
        after.append(megabytes(client))
    return {"MB after each fit": after}


def killed() -> dict[str, Any]:
    """A worker is killed while it works on a partition, in the third pass."""
    found = {}
    with files(4, 60_000, 3) as data, cluster() as client, tempfile.TemporaryDirectory() as folder:
        fuse = Path(folder, "fuse")

        def die_once(part: pd.DataFrame) -> pd.DataFrame:
            try:
                fuse.unlink()
            except FileNotFoundError:
                return part
            os._exit(1)

        class LightTheFuse(logging.Handler):
            def emit(self, record: Any) -> None:
                if record.args[0] == 2:
                    fuse.touch()

        logger, handler = logging.getLogger("mmstats.dask"), LightTheFuse()
        data = data.map_partitions(die_once, meta=data._meta)
        for name in ("exact quantile", "Poisson, two effects"):
            calm, before = fit(name, data)[0], set(client.run(os.getpid).values())
            logger.addHandler(handler)
            try:
                shaken = fit(name, data)[0]
            finally:
                logger.removeHandler(handler)
            client.wait_for_workers(WORKERS, timeout=120)
            died = len(before - set(client.run(os.getpid).values()))
            found[name] = {"workers that died": died, "difference": difference(shaken, calm)}
    return found


def passes() -> dict[str, Any]:
    """Each model's passes over 300,000 rows, and its distance from the fit in memory."""
    found = {}
    with files(3, 100_001, 4) as data, cluster():
        frame = data.compute().reset_index(drop=True)
        for name in FITS:
            result, count = fit(name, data)
            found[name] = {"passes": count, "difference": difference(result, fit(name, frame)[0])}
    return found


TRIALS: dict[str, Callable[[], dict[str, Any]]] = {
    trial.__name__: trial for trial in (too_large, creep, creep_profiled, killed, passes, large)
}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or TRIALS:
        figures = TRIALS[chosen]()
        print(chosen, json.dumps(figures), flush=True)
        known = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        RESULTS.write_text(json.dumps(known | {chosen: figures}, indent=1) + "\n")
