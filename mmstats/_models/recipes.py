"""What the models of a whole distribution share: their keywords, checks and refusals."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.distributions.statistics import STATISTICS
from mmstats._estimators.quantile import read_levels
from mmstats._linalg.rows import needs_memory
from mmstats._losses.check import Check
from mmstats._messages import choose
from mmstats._models.base import Model
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats.errors import DataError, FormulaError

_ERRORS_DOC = """Other Parameters
----------------
cov_type : str, optional
    "HC1" (the default), "HC0", "cluster", "HAC", "hac-panel", "hac-groupsum" or "conley". Each
    counts every estimated step.
cov_kwds : dict, optional
    The settings of that covariance, as in `OLS.fit`.
cluster : str, list of str or array, optional
    One or two columns of cluster labels; short for ``cov_type="cluster"``.
use_t : bool, default True
    Whether tests and intervals use Student's t rather than the normal.
"""


def read_statistic(given: Mapping[str, Any], default: str) -> dict[str, Any]:
    """The statistic, its levels and its bandwidth. ``default`` serves if neither is named."""
    q, name, bandwidth = given.get("q"), given.get("statistic"), given.get("bandwidth")
    if name is None:
        name = default if q is None else "quantile"
    name = choose("statistic", name, STATISTICS)
    if name == "quantile":
        q = read_levels(0.5 if q is None else q).tolist()
    elif q is not None:
        raise ValueError(f"q names a quantile, so it does not go with statistic={name!r}.")
    if bandwidth is not None and name not in ("quantile", "iqr"):
        raise ValueError(f"The {STATISTICS[name]} needs no density, so it takes no bandwidth.")
    if isinstance(bandwidth, Real) and bandwidth is not True and 0 < float(bandwidth) < np.inf:
        bandwidth = float(bandwidth)
    elif bandwidth is not None and str(bandwidth) != "silverman":
        raise ValueError(
            'bandwidth must be a positive number in the units of the response, or "silverman", '
            f"not {bandwidth!r}."
        )
    return {"q": q, "statistic": name, "bandwidth": bandwidth}


class RecipeModel(Model):
    """A model whose estimator is a `Recipe`."""

    _loss_type = Check
    _function: ClassVar[str]
    # For one statistic, and for several quantiles.
    _results_types: ClassVar[tuple[type[Results], type[Results]]]

    def __init_subclass__(cls) -> None:
        doc = getattr(vars(cls).get("fit"), "__doc__", None)
        super().__init_subclass__()
        if doc:  # It has no solver, and so few of the keywords that every other ``fit`` has.
            indent = "\n        " if "\n        " in doc else "\n"
            vars(cls)["fit"].__doc__ = doc.rstrip() + f"\n\n{_ERRORS_DOC}".replace("\n", indent)

    def _refusal(self, what: str) -> str:
        return f"{self._function} takes no {what}, as its estimates come of several steps."

    def _check(self) -> None:
        if hasattr(self.data, "source"):
            raise needs_memory(self._function)
        if self.data.shapes:
            what = f"shape terms, such as {self.data.shapes[0].label}"
            raise FormulaError(f"{self._refusal(what)} Use a spline, as in bs(x, df=5).")

    def _fit(self, arguments: Mapping[str, Any], constraints: Any = None) -> Any:
        if "options" in arguments:
            raise ValueError(f"{self._refusal('constraints')} Test them with wald_test().")
        return super()._fit(arguments)

    def _penalized(self, owner: str, penalty: Any, options: Mapping[str, Any]) -> Any:
        raise ValueError(f"{self._refusal('penalty')} Use fit(), or quantreg().")

    def _estimate(self, estimator: Any, constraints: Any, folds: Folds | None) -> ModelFit:
        data, notes = self.data, self._sample.notes()
        if data.intercept is None and not self._sample.has_constant:
            raise FormulaError(
                f"{self._function} needs an intercept. Leave '0 +' or '- 1' out of the formula, or "
                "give the design a column of ones."
            )
        if estimator.statistic == "gini" and (negative := data.y < 0).any():
            raise DataError(
                f"The response {data.response_name!r} is negative in "
                f"{data.table.rows_named(negative)}, and a Gini coefficient needs values of zero "
                'or more. Use levels rather than logs, or statistic="variance" or "iqr".'
            )
        fits = estimator.fits(self._sample)
        notes += estimator.cautions(fits)
        return estimator.joined([fit.noting(*notes).diagnosed() for fit in fits])

    def _result_type(self, record: Record) -> type[Results]:
        return self._results_types[bool(record.levels)]

    def _restored(self, record: Record) -> ModelFit:
        estimator: Any = self._estimator(record.settings)
        fit = estimator.joined(estimator.fits(self._sample))
        floor = 1e-9 * np.abs(record.estimates).max()
        if not np.allclose(fit.estimates, record.estimates, 1e-6, floor):
            raise ValueError("its estimates do not belong to its rows")
        return fit
