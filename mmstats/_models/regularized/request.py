"""Reading and checking the arguments of a penalized fit."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.penalized.selection import SELECTIONS, Folds
from mmstats._inference.penalized.study import Settings, Study
from mmstats._linalg.matrix import is_sparse
from mmstats._losses.base import Loss
from mmstats._losses.check import Check
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._losses.robust import MLoss
from mmstats._messages import choose, did_you_mean, reject_unknown, whole_number
from mmstats._models.base import Model
from mmstats._models.options import read_options
from mmstats._solvers.penalized.choice import check_method
from mmstats._solvers.penalized.columns import Layout
from mmstats._solvers.penalized.routes import difference_matrix, has_dependent_rows
from mmstats._typing import Array
from mmstats.errors import DataError
from mmstats.penalties import Fused, GroupLasso, Lasso, Nuclear, Penalty, Rank, Ridge
from mmstats.penalties._base import as_penalty
from mmstats.penalties._structured import AtMost, Projecting

_SHARED = ("alphas", "n_alphas", "select", "folds", "standardize", "unpenalized", "screen")
_RUNNING = ("seed", "n_jobs", "progress", "method", "maxiter", "tol", "acceleration")
ERRORS = ("cov_type", "cov_kwds", "cluster", "use_t")
_LOSS = ("q", "n_quantiles", "smooth", "smooth_bandwidth", "start", "start_scale", "scale_est")
_TALL = 10  # rows a column from which the unpenalized fit sets a scale or a bandwidth


@dataclass(frozen=True)
class Request:
    """``levels`` are the user's alphas, or how many to make."""

    study: Study
    own: dict[str, Any]
    covariance: CovarianceOptions
    levels: Array | int
    select: str
    folds: Folds


def _refuse_statsmodels(penalty: Any, options: Mapping[str, Any]) -> None:
    if "L1_wt" in options or options.get("method") in ("elastic_net", "l1", "sqrt_lasso"):
        ratio = options.get("L1_wt", 1.0)
        raise TypeError(
            "This is not statsmodels' fit_regularized: it has no L1_wt, and method is the solver. "
            f"Write fit_regularized(mmstats.penalties.ElasticNet(l1_ratio={ratio!r}), alpha=...), "
            'or fit_regularized("lasso", alpha=...).'
        )


def read_level(name: str, value: Any, counts: bool = False) -> float:
    if counts:
        return float(whole_number(name, value, 0))
    if np.ndim(value) or isinstance(value, bool | str) or not 0 <= value < math.inf:
        raise ValueError(
            f"{name} must be a finite number of at least zero, not {value!r}. Leave alpha out to "
            f"choose it by select ({', '.join(map(repr, SELECTIONS))}). To weight columns apart, "
            "use mmstats.penalties.Lasso(weights=...)."
        )
    return float(value)


def _levels(penalty: Penalty, options: Mapping[str, Any]) -> Array | int:
    if options.get("alphas") is None:
        return whole_number("n_alphas", options.get("n_alphas", 100), 1)
    counts, given = isinstance(penalty, AtMost), np.ravel(options["alphas"]).tolist()
    levels = np.unique([read_level("Each of alphas", each, counts) for each in given])
    if not levels.size:
        raise ValueError("alphas is empty.")
    return levels if counts else levels[::-1]


def _named_columns(model: Model, argument: str, name: Any) -> list[int]:
    data = model.data
    if isinstance(name, int | np.integer) and -len(data.columns) <= name < len(data.columns):
        return [int(name)]
    if name in data.terms:
        return list(data.terms[name])
    if name in data.columns:
        return [data.columns.index(name)]
    hint = did_you_mean(name, [*data.terms, *data.columns])
    raise ValueError(f"{argument} names {name!r}, which is no term or column of the model.{hint}")


def _layout(model: Model, penalty: Penalty, options: Mapping[str, Any]) -> Layout:
    data, free = model.data, options.get("unpenalized")
    penalized, weights = np.arange(len(data.columns)) != data.intercept, np.ones(len(data.columns))
    for name in [free] if isinstance(free, str | int) else () if free is None else free:
        penalized[_named_columns(model, "unpenalized", name)] = False
    if not penalized.any():
        raise DataError("There is no column to penalize. Add predictors, or use fit().")
    if isinstance(penalty, Lasso) and isinstance(penalty.weights, dict):
        for name, weight in penalty.weights.items():
            weights[_named_columns(model, "weights", name)] = weight
    elif isinstance(penalty, Lasso) and isinstance(penalty.weights, np.ndarray):
        if penalty.weights.size not in (penalized.sum(), penalized.size):
            raise ValueError(
                f"Lasso has {penalty.weights.size} weights, and the model {penalized.sum()} "
                "penalized columns. Give one for each, or a dict by name."
            )
        weights[penalized | (penalty.weights.size == penalized.size)] = penalty.weights
    weights[~penalized] = 1.0
    groups = None
    if isinstance(penalty, GroupLasso):
        groups = -1 - np.arange(penalized.size)
        for number, columns in enumerate(data.terms.values()):
            groups[[at for at in columns if penalized[at]]] = number
    # A count or a rank does not depend on the units, and unit columns are solved faster.
    blind = isinstance(penalty, Projecting) and not isinstance(penalty, Nuclear)
    standardize = bool(options.get("standardize", True)) or blind
    return Layout(penalized, weights, groups, data.intercept, standardize)


def _check_pair(model: Model, loss: Loss, penalty: Penalty, layout: Layout, screen: Any) -> bool:
    """Refuse what has no meaning; returns whether a fused penalty needs the cone solver."""
    if isinstance(penalty, Nuclear | Rank) and not isinstance(loss, MultinomialLoss):
        raise ValueError(
            f"The {penalty.name} penalty acts on a matrix of coefficients with a column for each "
            f"class, which only a multinomial model has; {model._name} has one vector."
        )
    rows = model._design.rows
    if screen or not (loss.smooth and loss.convex):
        rows.whole()
    if not isinstance(penalty, Fused):
        return False
    count = int(layout.penalized.sum())
    if screen:
        raise ValueError(
            "The fused penalty ties columns to each other, so none can be screened out."
        )
    if penalty.D is None and count < 2:
        raise ValueError("The fused penalty takes differences, so it needs two penalized columns.")
    if penalty.D is not None and penalty.D.shape[1] != count:
        raise ValueError(
            f"D has {penalty.D.shape[1]} columns, and the model {count} penalized ones. It needs "
            "one for each, and none for the intercept."
        )
    sparse = rows.in_memory and is_sparse(rows.whole().X)
    return sparse or (
        penalty.D is not None and has_dependent_rows(difference_matrix(penalty, count))
    )


def _folds(model: Model, options: Mapping[str, Any], covariance: CovarianceOptions) -> Folds:
    given, running = (
        options.get("folds", 10),
        (options.get("n_jobs", 1), options.get("progress", True)),
    )
    if isinstance(given, str) or np.ndim(given):
        codes = model.data.per_row(given, "folds", "labels")
        if (count := int(codes.max()) + 1) < 2:
            raise ValueError("folds must have at least two distinct labels among the rows used.")
        return Folds(count, codes, None, *running)
    count = whole_number("folds", given, 2)
    units, most = None, model._design.n_rows
    if covariance.groups:
        units, most = covariance.groups[0], covariance.n_groups[0]
    if count > most and "folds" in options:
        raise ValueError(
            f"folds is {count}, but there are only {most} rows or clusters to hold out."
        )
    return Folds(min(count, most), None, units, *running)


def _with_sparse_scale(model: Model, study: Study, own: Mapping[str, Any]) -> Study:
    """With few rows a column, take a loss's scale or bandwidth from the robust sparse start."""
    loss, design = study.model_loss, model._design
    if design.total_weight >= _TALL * design.n_columns or not design.rows.in_memory:
        return study
    if isinstance(loss, MLoss) and own.get("start_scale") is None:
        return study.changed(MLoss(loss.norm, study.robust.scale or loss.scale))
    if isinstance(loss, Check) and loss.smooth and own.get("smooth_bandwidth") is None:
        spread = math.sqrt(np.mean(loss.levels * (1 - loss.levels)))
        rule = max(
            spread * (math.log(max(design.n_columns, 2)) / design.total_weight) ** 0.25, 0.05
        )
        if study.robust.scale:
            return study.changed(loss.smoothed(rule * study.robust.scale, loss.kernel))  # type: ignore[attr-defined]
    return study


def _own_arguments(model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: options[name] for name in _LOSS if name in options}
    if model._name == "L2E" and own.get("start", "robust") != "robust":
        raise ValueError("A penalized L2E fit always starts robustly: leave out start.")
    if own.get("start_scale") is not None:
        own["start_scale"] = read_level("start_scale", own["start_scale"])
        own["update_scale"] = False
    return own


def read_request(
    model: Model, owner: str, penalty: Any, options: Mapping[str, Any], extra: tuple[str, ...]
) -> Request:
    _refuse_statsmodels(penalty, options)
    takes = inspect.signature(model.fit).parameters  # type: ignore[attr-defined]
    known = (*extra, *_SHARED, *_RUNNING, *ERRORS, *(name for name in _LOSS if name in takes))
    reject_unknown(f"{type(model).__name__}.{owner}()", options, known)
    if model.data.shapes:
        raise ValueError(
            "Shape terms carry their own penalty, and cannot be combined with another. Use fit()."
        )
    penalty, screen = as_penalty(penalty), options.get("screen")
    screen = None if screen is None else choose("screen", screen, ("sis", "isis"))
    limits = (*ERRORS, "maxiter", "tol", "acceleration")
    read = read_options(model, {name: options[name] for name in limits if name in options})
    if read.controls.acceleration == "quasi-newton":
        raise ValueError('A penalty has corners, so acceleration cannot be "quasi-newton".')
    own, layout = _own_arguments(model, options), _layout(model, penalty, options)
    loss = model._loss(**own, **({"scale": own["start_scale"]} if own.get("start_scale") else {}))
    if isinstance(loss, Check):
        levels = loss.levels.tolist()
        own["q"] = levels if "n_quantiles" in takes else levels[0]
        own.pop("n_quantiles", None)
    cone = _check_pair(model, loss, penalty, layout, screen)
    method = check_method(options.get("method") or "auto", loss, penalty, cone)
    seed = options.get("seed", 0)
    centre = 0.0
    if model._location and layout.intercept is not None:
        centre = float(np.median(model._design.rows.sample(10_000).y))
    settings = Settings(
        penalty,
        layout,
        replace(read.controls, method=method),
        screen,
        None if seed is None else whole_number("seed", seed, 0),
        centre,
    )
    study = _with_sparse_scale(model, Study(model._design.rows, loss, settings), own)
    select = choose("select", options.get("select", "cv"), SELECTIONS)
    folds = _folds(model, options, read.covariance)
    return Request(study, own, read.covariance, _levels(penalty, options), select, folds)


def check_refit(penalty: Penalty) -> None:
    if isinstance(penalty, Ridge | Fused | Nuclear | Rank):
        raise ValueError(
            f"refit=True refits the selected columns, and the {penalty.name} penalty selects none."
        )
