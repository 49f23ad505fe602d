"""The formula functions of the numeric-response models."""

from __future__ import annotations

from typing import Any, Protocol, TypeVar

from mmstats._messages import strict_keywords
from mmstats._models.base import Model
from mmstats._models.composite import CompositeQuantReg
from mmstats._models.l2e import L2E
from mmstats._models.least_squares import OLS
from mmstats._models.quantile import QuantReg

M = TypeVar("M", bound=Model, covariant=True)

PARAMETERS = """

Parameters
----------
formula : str
    A Patsy formula such as ``"y ~ x1 + C(group)"``. It also takes ``y ~ .`` and names in
    backticks, and sees the caller's functions and variables.
data : DataFrame, dict of arrays, Polars or Arrow table, or Dask DataFrame
subset : array, optional
    A mask, or the index labels, of the rows to use.
drop_cols : list of str, optional
    Columns of the design to leave out.
weights : column name, Series or array, optional
    Multiply each row's loss. Rescaling them changes no estimate or error.
freq_weights : column name, Series or array, optional
    How many times each row is repeated.
missing : {"drop", "raise"}
    What to do with rows that hold a missing value.
"""


class FormulaFunction(Protocol[M]):
    def __call__(
        self,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> M: ...


def formula_function(name: str, model: type[M], summary: str) -> FormulaFunction[M]:
    """The public function of a model that has no constructor arguments of its own."""

    def function(
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> M:
        rows = {"weights": weights, "freq_weights": freq_weights}
        return model.from_formula(formula, data, subset, drop_cols, missing=missing, **rows)

    function.__name__ = function.__qualname__ = name
    function.__module__, function.__doc__ = "mmstats", summary + PARAMETERS
    return strict_keywords(function)


l2e = formula_function("l2e", L2E, "Robust regression by the L2E criterion; see `L2E.fit`.")
quantreg = formula_function("quantreg", QuantReg, "Quantile regression; see `QuantReg.fit`.")
composite_quantreg = formula_function(
    "composite_quantreg",
    CompositeQuantReg,
    "Quantile regression with slopes shared across quantiles; see `CompositeQuantReg.fit`.",
)
ols = formula_function("ols", OLS, "Ordinary least squares; see `OLS.fit`.")
wls = formula_function("wls", OLS, "Least squares with precision weights; see `OLS.fit`.")
