"""What a benchmark case declares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

# The inputs of a case, by attribute. ``X`` is the design matrix, by which passes and memory count.
Data = SimpleNamespace


@dataclass(frozen=True)
class Peer:
    """Another way to do a case's work.

    Parameters
    ----------
    name : str
    run : callable or str
        A function of the data, or R code that sees the data's arrays and numbers by name.
        Either gives the estimates, in the form that the case's ``objective`` takes.
    needs : str
        The Python module or R package to load first. Without it the peer is skipped.
    setup : str
        R code that is not timed.
    target, goal : float
        The ratio of the peer's time to ours that must be reached, and the one aimed for.
        ``1 / 8`` reads "at most eight times as long".
    same_objective : bool
        False if the peer solves another problem, so that only the times compare.
    compiles : bool
        The first call compiles, and so never counts.
    limit : float
        Seconds after which the peer is stopped, and the ratio reported as a lower bound.
        It is raised where it would be too short to show the target or the goal.
    rscript : str
        The command that runs its R code.
    """

    name: str
    run: Callable[[Data], Any] | str
    needs: str = ""
    setup: str = ""
    target: float | None = None
    goal: float | None = None
    same_objective: bool = True
    compiles: bool = False
    limit: float = 10.0
    rscript: str = "Rscript"


@dataclass(frozen=True)
class Figure:
    """A measurement other than a time ratio, with the most that it may be."""

    label: str
    value: float
    at_most: float | None = None


@dataclass(frozen=True)
class Case:
    """One piece of work, done by mmstats and by each peer.

    Parameters
    ----------
    name : str
    data : callable
        Builds the ``Data``; not timed.
    ours : callable
        Does the work with mmstats, and gives the estimates.
    peers : sequence of Peer
    objective : callable
        ``objective(data, estimates)``, lower being better, written apart from mmstats.
    tolerance : float
        The relative difference up to which two objectives are the same.
    memory : float
        The most that peak memory may be, in designs, the design itself included.
    builds_design : bool
        ``ours`` starts from a data frame, so its own allocations include the design.
    figures : callable
        ``figures(data, estimates)`` gives further ``Figure`` objects.
    repeat : bool
        False if ``ours`` is too slow to run more than once.
    """

    name: str
    data: Callable[[], Data]
    ours: Callable[[Data], Any]
    peers: Sequence[Peer] = ()
    objective: Callable[[Data, Any], float] | None = None
    tolerance: float = 1e-6
    memory: float | None = None
    builds_design: bool = False
    figures: Callable[[Data, Any], Sequence[Figure]] | None = None
    repeat: bool = True


def sized(quick: bool, *shapes: tuple[int, int]) -> list[tuple[int, int]]:
    """The (rows, columns) to run: all of them, or for a quick run a small copy of the first."""
    rows, columns = shapes[0]
    return [(min(rows, 2000), min(columns, 10))] if quick else list(shapes)


def shape(rows: int, columns: int) -> str:
    return f"{rows:,} × {columns:,}"
