"""The keywords that every ``fit`` takes, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from mmstats._estimators.base import Estimator
from mmstats._estimators.sample import Sample
from mmstats._estimators.solvers import absorbed_method, shaped_method
from mmstats._formula.groups import read_groups
from mmstats._inference.covariance import HAC_KERNELS, CovarianceOptions
from mmstats._linalg.rows import needs_memory
from mmstats._messages import choose, reject_unknown, whole_number
from mmstats._solvers.acceleration import ACCELERATIONS
from mmstats._solvers.smooth import Controls

_STATSMODELS_SOLVERS = "pinv qr nm bfgs lbfgs powell cg ncg basinhopping minimize".split()  # noqa: SIM905
_COV_KWDS = {
    "cluster": ("groups", "use_correction", "df_correction", "use_t"),
    "HAC": ("maxlags", "kernel", "use_correction", "df_correction", "use_t"),
}

COMMON_DOC = """
        Other Parameters
        ----------------
        method : str, default "auto"
            The solver. All reach the same objective on a convex problem.
        cov_type : str, optional
            The covariance; see the model's page for its choices and default.
        cov_kwds : dict, optional
            ``groups`` for ``"cluster"``; ``maxlags`` and ``kernel`` for ``"HAC"``;
            ``use_correction`` for either.
        cluster : str, list of str or array, optional
            One or two columns of cluster labels; short for ``cov_type="cluster"``.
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
        if (kind := str(given.get("cov_type"))).lower() in ("hac", "iid"):
            raise needs_memory(f'cov_type="{kind}"', "Use the default errors, or clustered ones.")
        source.show_progress(progress)
    return replace(estimator, controls=controls, start_params=start, progress=progress)


def read_errors(
    estimator: Estimator, sample: Sample, given: Mapping[str, Any], kinds: tuple[str, ...] | None
) -> CovarianceOptions:
    """The covariance that was asked for, among the ``kinds`` that the model has."""
    kinds, default = kinds or estimator.cov_types, estimator.default_cov_type(sample.data.weighted)
    kind, cluster = given.get("cov_type"), given.get("cluster")
    keywords = dict(given.get("cov_kwds") or {})
    if str(kind).lower() in ("robust", "sandwich", "white", "hc"):
        meant = "HC1" if "HC1" in kinds else default
        raise ValueError(
            f"cov_type {kind!r} could be one of several. Use {meant!r} for errors that allow for "
            'unequal variances, or cluster="column" for dependent rows.'
        )
    if kind is not None:
        kind = choose("cov_type", kind, kinds)
    absorbed, loss = sample.data.absorbed, sample.loss_type
    if absorbed and kind is None and cluster is None and not (loss.quadratic or loss.likelihood):
        cluster = absorbed[0].factor
    if cluster is not None:
        if kind not in (None, "cluster") or "groups" in keywords:
            raise ValueError("cluster= sets the covariance: leave out cov_type and its groups.")
        kind, keywords["groups"] = choose("cov_type", "cluster", kinds), cluster
    kind = kind or default
    reject_unknown(f"cov_kwds for {kind!r}", keywords, _COV_KWDS.get(kind, ("use_t",)))
    use_t = given.get("use_t", None)
    if use_t is None:
        use_t = keywords.get("use_t", estimator.default_use_t(kind) or (absorbed and loss.location))
    if kind == "cluster":
        if keywords.get("groups") is None:
            raise ValueError('Clustered errors need their groups: pass cluster="column".')
        groups, names, counts = read_groups(sample.data, keywords["groups"], "cluster")
        return CovarianceOptions(
            kind,
            bool(use_t),
            groups,
            names,
            counts,
            use_correction=keywords.get("use_correction", estimator.corrects_clusters(sample)),
            df_correction=keywords.get("df_correction", True) is not False,
        )
    if kind == "HAC":
        lags = keywords.get("maxlags")
        if lags is None:
            lags = int(4 * (sample.nobs / 100) ** (2 / 9))
        return CovarianceOptions(
            kind,
            bool(use_t),
            maxlags=whole_number("maxlags", lags, 0),
            kernel=choose("kernel", keywords.get("kernel", "bartlett"), HAC_KERNELS),
            use_correction=keywords.get("use_correction", False),
        )
    return CovarianceOptions(kind, bool(use_t))
