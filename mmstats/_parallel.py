"""Running independent tasks through joblib."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


def is_dask(data: Any) -> bool:
    """Whether the data are, or are a dict of, Dask collections. It does not import Dask."""
    members = data.values() if isinstance(data, dict) else (data,)
    return any(type(each).__module__.partition(".")[0] == "dask" for each in members)


def in_parallel(
    task: Callable[..., T], arguments: Iterable[tuple[Any, ...]], n_jobs: int
) -> Iterator[T]:
    """``task(*each)`` in order, on joblib's active backend unless ``n_jobs`` is 1."""
    if n_jobs == 1:
        return (task(*each) for each in arguments)
    from joblib import Parallel, delayed

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing backend hands over no results one by one, and pickles no closure.
        import cloudpickle

        calls = (delayed(_call_pickled)(cloudpickle.dumps((task, each))) for each in arguments)
        return map(pickle.loads, Parallel(n_jobs)(calls))
    return iter(parallel(delayed(task)(*each) for each in arguments))


def _call_pickled(call: bytes) -> bytes:
    import cloudpickle

    task, arguments = pickle.loads(call)
    return cloudpickle.dumps(task(*arguments))
