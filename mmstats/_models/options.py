"""The keywords that every ``fit`` takes, checked once."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any

from mmstats._inference.covariance import HAC_KERNELS, CovarianceOptions
from mmstats._linalg.rows import needs_memory
from mmstats._messages import choose, reject_unknown, whole_number
from mmstats._results.groups import read_groups
from mmstats._solvers.acceleration import ACCELERATIONS
from mmstats._solvers.smooth import Controls

if TYPE_CHECKING:
    from mmstats._models.base import Model

COMMON = (
    "method",
    "cov_type",
    "cov_kwds",
    "cluster",
    "use_t",
    "start_params",
    "maxiter",
    "tol",
    "acceleration",
    "progress",
)
_STATSMODELS_SOLVERS = {
    "pinv",
    "qr",
    "nm",
    "bfgs",
    "lbfgs",
    "powell",
    "cg",
    "ncg",
    "basinhopping",
    "minimize",
}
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
"""


@dataclass(frozen=True)
class FitOptions:
    controls: Controls
    covariance: CovarianceOptions
    start_params: Any = None
    progress: bool = True


@cache
def _fit_keywords(fit: Any) -> tuple[str, ...]:
    own = inspect.signature(fit).parameters.values()
    return (*(each.name for each in list(own)[1:] if each.kind != each.VAR_KEYWORD), *COMMON)


def read_options(model: Model, given: Mapping[str, Any]) -> FitOptions:
    reject_unknown(f"{type(model).__name__}.fit()", given, _fit_keywords(type(model).fit))
    method = given.get("method") or "auto"
    if str(method) in _STATSMODELS_SOLVERS:
        method = "auto"
    acceleration, tol, maxiter = (given.get(name) for name in ("acceleration", "tol", "maxiter"))
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")
    controls = Controls(
        choose("method", method, model._methods),
        None if acceleration is None else choose("acceleration", acceleration, ACCELERATIONS),
        None if tol is None else float(tol),
        None if maxiter is None else whole_number("maxiter", maxiter, 0),
    )
    if (source := getattr(model.data, "source", None)) is not None:
        _check_blockwise(controls.method, str(given.get("cov_type")))
        source.show_progress(given.get("progress", True))
    covariance = _covariance_options(model, given)
    return FitOptions(controls, covariance, given.get("start_params"), given.get("progress", True))


def _check_blockwise(method: str, cov_type: str) -> None:
    if method in ("ip", "cd", "admm"):
        raise needs_memory(f'method="{method}"', "The default method reaches the same optimum.")
    if cov_type.lower() in ("hac", "iid"):
        raise needs_memory(f'cov_type="{cov_type}"', "Use the default errors, or clustered ones.")


def _covariance_options(model: Model, given: Mapping[str, Any]) -> CovarianceOptions:
    kind, cluster = given.get("cov_type"), given.get("cluster")
    keywords = dict(given.get("cov_kwds") or {})
    if str(kind).lower() in ("robust", "sandwich", "white", "hc"):
        meant = "HC1" if "HC1" in model._cov_types else model._default_cov_type()
        raise ValueError(
            f"cov_type {kind!r} could be one of several. Use {meant!r} for errors that allow for "
            'unequal variances, or cluster="column" for dependent rows.'
        )
    if kind is not None:
        kind = choose("cov_type", kind, model._cov_types)
    if cluster is not None:
        if kind not in (None, "cluster") or "groups" in keywords:
            raise ValueError("cluster= sets the covariance: leave out cov_type and its groups.")
        kind, keywords["groups"] = choose("cov_type", "cluster", model._cov_types), cluster
    kind = kind or model._default_cov_type()
    reject_unknown(f"cov_kwds for {kind!r}", keywords, _COV_KWDS.get(kind, ("use_t",)))
    use_t = given.get("use_t", None)
    if use_t is None:
        use_t = keywords.get("use_t", model._default_use_t(kind))
    if kind == "cluster":
        if keywords.get("groups") is None:
            raise ValueError('Clustered errors need their groups: pass cluster="column".')
        groups, names, counts = read_groups(model.data, keywords["groups"], "cluster")
        return CovarianceOptions(
            kind,
            bool(use_t),
            groups,
            names,
            counts,
            use_correction=keywords.get("use_correction", model._cluster_correction),
            df_correction=keywords.get("df_correction", True) is not False,
        )
    if kind == "HAC":
        lags = keywords.get("maxlags")
        if lags is None:
            lags = int(4 * (model._design.total_weight / 100) ** (2 / 9))
        return CovarianceOptions(
            kind,
            bool(use_t),
            maxlags=whole_number("maxlags", lags, 0),
            kernel=choose("kernel", keywords.get("kernel", "bartlett"), HAC_KERNELS),
            use_correction=keywords.get("use_correction", False),
        )
    return CovarianceOptions(kind, bool(use_t))
