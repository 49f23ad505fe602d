"""The record that every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from mmstats._typing import Array


@dataclass(frozen=True)
class Convergence:
    """How a fit ended.

    Attributes
    ----------
    method : str
        The solver.
    converged : bool
        True only if ``optimality`` is under the tolerance.
    iterations : int
        The steps that the solver took.
    optimality : float
        A scale-free certificate: the relative duality gap of a linear program, else the size of
        the violation of the first-order conditions.
    history : tuple of float
        The objective that the solver was lowering, at the start and after each step.
    """

    method: str
    converged: bool
    iterations: int
    optimality: float
    history: tuple[float, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Solution:
    """A minimizer ``theta``, the objective's ``value`` there, and the certificate."""

    theta: Array
    value: float
    convergence: Convergence
    unique: bool = True


def lowest(*solutions: Solution) -> Solution:
    """The lowest of those that converged, if any did."""
    return min(solutions, key=lambda each: (not each.convergence.converged, each.value))
