"""Reading and checking the arguments of a penalized fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmstats._estimators.penalized.path import SELECTIONS
from mmstats._formula import ModelData
from mmstats._messages import did_you_mean, whole_number
from mmstats._solvers.penalized.columns import Layout
from mmstats._typing import Array
from mmstats.errors import DataError
from mmstats.penalties import Fused, GroupLasso, Lasso, Nuclear, Penalty
from mmstats.penalties._structured import AtMost, Projecting


def _read_level(name: str, value: Any, counts: bool = False) -> float:
    if counts:
        return float(whole_number(name, value, 0))
    if np.ndim(value) or isinstance(value, bool | str) or not 0 <= value < math.inf:
        raise ValueError(
            f"{name} must be a finite number of at least zero, not {value!r}. Leave alpha out to "
            f"choose it by select ({', '.join(map(repr, SELECTIONS))}). To weight columns apart, "
            "use mmstats.penalties.Lasso(weights=...)."
        )
    return float(value)


def given_level(penalty: Penalty, options: Mapping[str, Any]) -> float | None:
    """The one level that the user asked for, if any."""
    alpha = options.get("alpha")
    if alpha is not None and options.get("alphas") is not None:
        raise ValueError("Pass alpha for one fit, or alphas to choose among; not both.")
    if not isinstance(penalty, AtMost):
        return None if alpha is None else _read_level("alpha", alpha)
    if alpha is not None:
        raise ValueError(
            f"The {penalty.name} penalty is a constraint, and has no alpha. Give its size as "
            f"mmstats.penalties.{type(penalty).__name__}(k=...), or leave that to select."
        )
    return penalty.k


def read_levels(penalty: Penalty, options: Mapping[str, Any]) -> Array | int:
    """The user's alphas from the strongest on, or how many to make."""
    if options.get("alphas") is None:
        return whole_number("n_alphas", options.get("n_alphas", 100), 1)
    counts, given = isinstance(penalty, AtMost), np.ravel(options["alphas"]).tolist()
    levels = np.unique([_read_level("Each of alphas", each, counts) for each in given])
    if not levels.size:
        raise ValueError("alphas is empty.")
    return levels if counts else levels[::-1]


def _named_columns(data: ModelData, argument: str, name: Any) -> list[int]:
    if isinstance(name, int | np.integer) and -len(data.columns) <= name < len(data.columns):
        return [int(name)]
    if name in data.terms:
        return list(data.terms[name])
    if name in data.columns:
        return [data.columns.index(name)]
    hint = did_you_mean(name, [*data.terms, *data.columns])
    raise ValueError(f"{argument} names {name!r}, which is no term or column of the model.{hint}")


def read_layout(data: ModelData, penalty: Penalty, options: Mapping[str, Any]) -> Layout:
    free = options.get("unpenalized")
    penalized, weights = np.arange(len(data.columns)) != data.intercept, np.ones(len(data.columns))
    for name in [free] if isinstance(free, str | int) else () if free is None else free:
        penalized[_named_columns(data, "unpenalized", name)] = False
    if not penalized.any():
        raise DataError("There is no column to penalize. Add predictors, or use fit().")
    if isinstance(penalty, Lasso) and isinstance(penalty.weights, dict):
        for name, weight in penalty.weights.items():
            weights[_named_columns(data, "weights", name)] = weight
    elif isinstance(penalty, Lasso) and isinstance(penalty.weights, np.ndarray):
        if penalty.weights.size not in (penalized.sum(), penalized.size):
            raise ValueError(
                f"Lasso has {penalty.weights.size} weights, and the model {penalized.sum()} "
                "penalized columns. Give one for each, or a dict by name."
            )
        weights[penalized | (penalty.weights.size == penalized.size)] = penalty.weights
    weights[~penalized] = 1.0
    groups, count = None, int(penalized.sum())
    if isinstance(penalty, Fused) and penalty.D is None and count < 2:
        raise ValueError("The fused penalty takes differences, so it needs two penalized columns.")
    if isinstance(penalty, Fused) and penalty.D is not None and penalty.D.shape[1] != count:
        raise ValueError(
            f"D has {penalty.D.shape[1]} columns, and the model {count} penalized ones. It needs "
            "one for each, and none for the intercept."
        )
    if isinstance(penalty, GroupLasso):
        groups = -1 - np.arange(penalized.size)
        for number, columns in enumerate(data.terms.values()):
            groups[[at for at in columns if penalized[at]]] = number
    # A count or a rank does not depend on the units, and unit columns are solved faster.
    blind = isinstance(penalty, Projecting) and not isinstance(penalty, Nuclear)
    standardize = bool(options.get("standardize", True)) or blind
    return Layout(penalized, weights, groups, data.intercept, standardize)
