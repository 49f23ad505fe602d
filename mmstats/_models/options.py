"""The keywords that every ``fit`` takes, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from mmstats._estimators.base import Estimator
from mmstats._estimators.sample import Sample
from mmstats._estimators.solvers import absorbed_method, shaped_method
from mmstats._linalg.rows import needs_memory
from mmstats._messages import choose, whole_number
from mmstats._solvers.acceleration import ACCELERATIONS
from mmstats._solvers.smooth import Controls

_STATSMODELS_SOLVERS = "pinv qr nm bfgs lbfgs powell cg ncg basinhopping minimize".split()  # noqa: SIM905

COMMON_DOC = """
        Other Parameters
        ----------------
        method : str, default "auto"
            The solver. All reach the same objective on a convex problem.
        cov_type : str, optional
            The covariance; the manual's table of options has each model's default. Most also take
            ``"CR2"``, ``"CR3"``, ``"hac-panel"``, ``"hac-groupsum"`` and ``"conley"``.
        cov_kwds : dict, optional
            ``groups`` for clusters; ``maxlags`` and ``kernel`` for ``"HAC"``, with ``groups`` and
            ``time`` for ``"hac-panel"`` and ``"hac-groupsum"``; ``lat``, ``lon`` and ``cutoff``
            (in kilometres) for ``"conley"``; ``use_correction`` for any of these.
        cluster : str, list of str or array, optional
            One or two columns of cluster labels, or ``"a:b"`` for the pairs of two. Alone it means
            ``cov_type="cluster"``; with few clusters add ``cov_type="CR2"`` or ``"CR3"``.
        use_t : bool, optional
            Whether tests and intervals use Student's t rather than the normal.
        start_params : array or Series, optional
            Where the solver starts, in the order of ``params``.
        maxiter : int, optional
        tol : float, optional
            The largest ``convergence.optimality`` that counts as converged.
        acceleration : {"quasi-newton", "nesterov", "doubling", "squarem", "none"}, optional
            How MM steps are extended.
        progress : bool, default True
            Whether long work shows a progress bar.
        folds, seed : optional
            The count (5) or labels of the folds that choose a ``tv`` term's alpha, and their seed.
"""


def with_controls(
    estimator: Estimator, sample: Sample, given: Mapping[str, Any], penalized: bool = False
) -> Estimator:
    """The estimator with the user's solver, limits and start. A penalty checks its own method."""
    method, start = given.get("method") or "auto", given.get("start_params")
    acceleration, tol, maxiter = (given.get(name) for name in ("acceleration", "tol", "maxiter"))
    if not penalized and str(method) in _STATSMODELS_SOLVERS:
        method = "auto"
    others = "shape terms" if sample.data.shapes else sample.data.absorbed and "absorbed effects"
    if others and (start is not None or acceleration is not None):
        raise ValueError(f"A fit with {others} takes no start_params or acceleration.")
    if not penalized:
        read = shaped_method if sample.data.shapes else absorbed_method if others else choose
        method = read("method", method, estimator.methods)
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")
    controls = Controls(
        method,
        None if acceleration is None else choose("acceleration", acceleration, ACCELERATIONS),
        None if tol is None else float(tol),
        None if maxiter is None else whole_number("maxiter", maxiter, 0),
    )
    progress = given.get("progress", True)
    if (source := getattr(sample.data, "source", None)) is not None:
        if method in ("ip", "cd", "admm") and not penalized:
            raise needs_memory(f'method="{method}"', "The default method reaches the same optimum.")
        source.show_progress(progress)
    return replace(estimator, controls=controls, start_params=start, progress=progress)
