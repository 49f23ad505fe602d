import logging

import dask
import pytest

from tests.support.partitioned import firms


@pytest.fixture(autouse=True)
def in_this_thread(caplog):
    caplog.set_level(logging.INFO, logger="mmstats.dask")
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def frame():
    return firms()
