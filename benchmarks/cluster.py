"""A small Dask cluster on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

WORKERS = 2


@contextmanager
def loopback_client(memory_limit: int | str = "auto") -> Iterator[Client]:
    """Worker processes of one thread each, which listen on the loopback address alone."""
    with (
        # On a busy machine a restart outlasts the 15 seconds after which a worker is given up.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "5 minutes"}),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard the scheduler still serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
