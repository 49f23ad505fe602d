"""The keywords that several ``fit`` methods share, as editors and type checkers see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypedDict

from mmstats._typing import Array


class Running(TypedDict, total=False):
    cluster: Any
    acceleration: str | None
    progress: bool


class Errors(TypedDict, total=False):
    cov_type: str | None
    cov_kwds: dict[str, Any] | None
    use_t: bool | None


class Limits(TypedDict, total=False):
    maxiter: int | None
    tol: float | None


class FitKeywords(Running, Errors, Limits, total=False):
    method: str | None
    start_params: Any


class Folding(TypedDict, total=False):
    """For cross-validation: of a penalty, or of a ``tv`` term without an alpha."""

    folds: Any
    seed: int | None


class ShapedKeywords(FitKeywords, Folding, total=False):
    pass


class Switches(TypedDict, total=False):
    """statsmodels' switches for what its optimizer keeps. They change no estimate."""

    retall: Any
    skip_hessian: Any
    warn_convergence: Any


class LossKeywords(TypedDict, total=False):
    """Each serves the models whose ``fit`` has it."""

    q: float | Sequence[float] | Array | None
    n_quantiles: int
    smooth: str | None
    smooth_bandwidth: float | None
    start: str
    start_scale: float | None
    scale_est: Any


class PathKeywords(Running, Errors, Limits, Folding, LossKeywords, total=False):
    alphas: Sequence[float] | Array | None
    n_alphas: int
    select: str
    standardize: bool
    unpenalized: Any
    screen: str | None
    constraints: Any
    n_jobs: int
    method: str | None


class ConstrainedKeywords(ShapedKeywords, LossKeywords, Switches, total=False):
    max_iter: int | None
    update_scale: bool
    conv: str
    cov: str | None
    groups: Any
    disp: Any
    full_output: Any
