"""Parquet files of three times the workers' memory, from the formula to the summary."""

import logging
import math
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np

import mmstats
from benchmarks import data
from benchmarks.harness import Case, Data, Figure, Peer, shape

OPTIONAL = True
WORKER_BYTES = 500_000_000
COLUMNS = 20
RIGHT = " + ".join(f"x{j}" for j in range(1, COLUMNS))
MODELS = {
    "exact quantile": ("quantreg", "spread", {"q": 0.8}),
    "L2E": ("l2e", "shifted", {}),
    "multinomial": ("mnlogit", "choice", {}),
}


def write_file(path: Path, n: int, seed: int) -> None:
    """One design with a response for each model."""
    d, rng = data.quantile(n, COLUMNS, seed=seed), np.random.default_rng([1, seed])
    shifted = d.X @ data.coefficients(COLUMNS) + rng.standard_normal(n) + 10 * (rng.random(n) < 0.1)
    utility = d.X @ np.random.default_rng(0).uniform(size=(COLUMNS, 5)) + rng.gumbel(size=(n, 5))
    frame = data.with_frame(d).frame.rename(columns={"y": "spread"})
    frame = frame.assign(shifted=shifted, choice=utility.argmax(axis=1))
    frame.to_parquet(path, use_dictionary=["choice"])


@contextmanager
def watching() -> Iterator[Data]:
    """The passes that are logged, and the peak resident memory of this process."""
    import psutil

    handler, logger = BufferingHandler(10**6), logging.getLogger("mmstats.dask")
    seen, done, level = Data(passes=handler.buffer, peak=0), threading.Event(), logger.level

    def watch() -> None:
        while not done.wait(0.02):
            seen.peak = max(seen.peak, psutil.Process().memory_info().rss)

    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        done.set()
        logger.removeHandler(handler)
        logger.setLevel(level)


def fit(model: str, share: float, d: Data) -> Data:
    import dask
    import dask.dataframe as dd

    name, response, options = MODELS[model]
    files = [str(file) for file in d.files[: round(share * len(d.files))]]
    # By name: a restarted worker is sent the configuration, which must not hold a client.
    with d.client.as_current(), dask.config.set(scheduler="dask.distributed"), watching() as seen:
        built = getattr(mmstats, name)(f"{response} ~ {RIGHT}", dd.read_parquet(files))
        seen.result = built.fit(**options)
        str(seen.result.summary())
    return seen


def figures(d: Data, seen: Data) -> list[Figure]:
    sent, gathered = np.array([record.args[-2:] for record in seen.passes]).T
    on_disk = sum(file.stat().st_size for file in d.files)
    workers = d.client.run(os.getpid).values()
    return [
        Figure("passes over the files", len(seen.passes), 8),
        Figure("files ÷ workers' memory", on_disk / (len(workers) * WORKER_BYTES)),
        Figure("workers that died", len(d.workers - set(workers)), 0),
        Figure("client's peak memory, MB", seen.peak / 1e6, 1000),
        Figure("kB sent in a pass, at most", sent.max() / 1e3),
        Figure("MB gathered in all", gathered.sum() / 1e6),
        Figure("not converged", float(not seen.result.convergence.converged), 0),
    ]


def cases(quick: bool) -> Iterator[Case]:
    if find_spec("distributed") is None:
        print("Skipped: Dask is not installed.")
        return
    from benchmarks.cluster import WORKERS, loopback_client

    rows = 500 if quick else 75_000
    # The columns that one fit reads are, on their own, three times the workers' memory.
    count = 4 if quick else 4 * math.ceil(3 * WORKERS * WORKER_BYTES / (4 * 8 * COLUMNS * rows))
    with tempfile.TemporaryDirectory() as folder, loopback_client(WORKER_BYTES) as client:
        files = [Path(folder, f"{k:04}.parquet") for k in range(count)]
        for seed, file in enumerate(files):
            write_file(file, rows, seed)
        shared = Data(files=files, client=client, workers=set(client.run(os.getpid).values()))
        fit("multinomial", 1 / count, shared)  # The workers import the library.
        for model in MODELS:
            quarter = partial(fit, model, 1 / 4)
            yield Case(
                f"{model} on Dask, {shape(count * rows, COLUMNS)}",
                lambda: shared,
                partial(fit, model, 1),
                [Peer("a quarter of the files", quarter, target=1 / 5, limit=600)],
                figures=figures,
                repeat=False,
            )
