"""Runs one case, and records what was measured as plain JSON values."""

import importlib
import tracemalloc
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from benchmarks.harness.case import Case, Data, Figure, Peer
from benchmarks.harness.timing import MOST_RUNS, NotInstalled, OverLimit, time_python, time_r

Record = dict[str, Any]


def measure(case: Case, *, cpu: bool = False, peers: bool = True) -> Record:
    """Our time, each peer's, whether they agree, and the case's other figures."""
    data = case.data()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, estimates = time_python(
            lambda: case.ours(data),
            cpu=cpu,
            compiles=case.repeat,
            most_runs=MOST_RUNS if case.repeat else 1,
        )
    objective = None if case.objective is None else float(case.objective(data, estimates))
    figures = [] if case.figures is None else list(case.figures(data, estimates))
    if case.memory is not None:
        figures.append(Figure("peak memory, in designs", _peak_designs(case, data), case.memory))
    return {
        "name": case.name,
        "seconds": seconds,
        "passes": seconds / _pass_seconds(data.X, cpu) if hasattr(data, "X") else None,
        "objective": objective,
        "warnings": sorted({warning.category.__name__ for warning in caught}),
        "figures": [asdict(figure) for figure in figures],
        "peers": [
            _against(peer, case, data, seconds, objective, cpu) for peer in case.peers if peers
        ],
    }


def _pass_seconds(X: Any, cpu: bool) -> float:
    """The machine's limit: one ``X @ b`` and one ``X.T @ r``."""
    b = np.ones(X.shape[1])
    return max(time_python(lambda: X.T @ (X @ b), cpu=cpu)[0], 1e-9)


def _peak_designs(case: Case, data: Data) -> float:
    tracemalloc.start()
    try:
        case.ours(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return peak / data.X.nbytes + (0 if case.builds_design else 1)


def _against(
    peer: Peer, case: Case, data: Data, our_seconds: float, ours: float | None, cpu: bool
) -> Record:
    record: Record = {"name": peer.name, "target": peer.target, "goal": peer.goal}
    limit = max(peer.limit, 1.2 * our_seconds * max(peer.target or 0, peer.goal or 0))
    try:
        # A limit runs on the wall clock, and so would say nothing about CPU time.
        seconds, estimates = _time_peer(peer, data, cpu, None if cpu else limit)
    except NotInstalled as absent:
        return record | {"outcome": "not installed", "detail": str(absent)}
    except OverLimit:
        return record | {"outcome": "stopped", "seconds": limit, "ratio": limit / our_seconds}
    except Exception as error:
        return record | {"outcome": "failed", "detail": f"{type(error).__name__}: {error}"}

    record |= {"seconds": seconds, "ratio": seconds / our_seconds}
    if ours is None or case.objective is None or not peer.same_objective:
        return record | {"outcome": "timed"}
    theirs = float(case.objective(data, estimates))
    if not np.isfinite(theirs):
        return record | {"outcome": "failed", "detail": "its objective is not finite"}
    excess = (theirs - ours) / max(abs(ours), abs(theirs), 1e-300)
    # Written so that a NaN of ours counts against us.
    outcome = "same" if abs(excess) <= case.tolerance else "short" if excess > 0 else "better"
    return record | {"outcome": outcome, "excess": excess}


def _time_peer(peer: Peer, data: Data, cpu: bool, limit: float | None) -> tuple[float, Any]:
    run = peer.run
    if isinstance(run, str):
        return time_r(peer, data, cpu=cpu, limit=limit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if peer.needs:
            try:
                importlib.import_module(peer.needs)
            except ImportError:
                raise NotInstalled(peer.needs) from None
        return time_python(lambda: run(data), cpu=cpu, compiles=peer.compiles, limit=limit)
