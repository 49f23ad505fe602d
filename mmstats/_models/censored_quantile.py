"""Quantile regression of a censored response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.censored_quantile import CensoredQuantile, JointCensoredFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.quantile import read_levels
from mmstats._linalg.rows import Block
from mmstats._losses.check import Check
from mmstats._messages import strict_keywords, warn
from mmstats._models.base import formula_function
from mmstats._models.limits import SIDES, is_by_row, read_limit
from mmstats._models.survival import SurvivalModel
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats._results.censored_quantile import CensoredResults, MultiCensoredResults
from mmstats._typing import Array
from mmstats.errors import DataError, DataWarning


class CensoredQuantReg(SurvivalModel):
    """Linear quantiles of a response that is censored at known limits, or at random on the right.

    ``left`` and ``right`` are numbers, or have a limit for every row, censored or not (Powell,
    1986). Where only the censored rows' limits are known, as with survival times, ``status`` is 1
    for an event and 0 for a censored row (Peng and Huang, 2008). The response is not logged.
    """

    _name, _title = "CensoredQuantReg", "Censored Quantile Regression Results"
    _loss_type = Check
    _row_arguments = (*SurvivalModel._row_arguments, "status")
    _own_arguments = ("left", "right")
    _instead_of_effects = "Write the factor as C(name), if each level has many uncensored rows."

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        left: Any = None,
        right: Any = None,
        status: Any = None,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        left: Any = None,
        right: Any = None,
        status: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        left, right : number, column name, Series or array, optional
            The limits at which the response is censored, known in every row.
        status : column name, Series or array, optional
            Instead, 1 for an event and 0 for a censored time, as in ``Surv(time, event)``.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.CensoredQuantReg.from_formula("hours ~ exper", mroz, left=0).fit(q=0.6).params
        """
        return cls._from_formula(locals())

    @strict_keywords
    def fit(
        self,
        q: float | Sequence[float] | Array = 0.5,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        use_t: bool | None = None,
    ) -> Any:
        """Fit quantiles of the response as it would be without the censoring.

        With limits, the estimates minimize the check loss of y − clip(xβ, left, right). It is not
        convex, so they are the lowest of the proved local minima from several starts. With a
        status they solve Peng and Huang's equations, on a grid of step 0.01 to 0.025. A quantile
        that the censoring hides gets a warning and no tests.

        Parameters
        ----------
        q : float or list of float
            The quantile. A list gives one result for all, with their joint covariance.
        cov_type : str, optional
            "HC1" (the default), "HC0", "cluster", "HAC", "hac-panel", "hac-groupsum" or "conley".
            Each takes the density from a normal kernel.
        cov_kwds : dict, optional
            The settings of that covariance, as in `OLS.fit`.
        cluster : str, list of str or array, optional
            One or two columns of cluster labels; short for ``cov_type="cluster"``.
        use_t : bool, default True
            Whether tests and intervals use Student's t rather than the normal.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.censored_quantreg("hours ~ educ + exper", mroz, left=0).fit(q=[0.6, 0.8]).params
        """
        return self._fit(locals())

    @classmethod
    def _per_row(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        limits = {side: given[side] for side in SIDES if is_by_row(given[side])}
        return super()._per_row(given) | limits

    def _check(self) -> None:
        super()._check()
        rows = self.data.rows
        self._arguments = {
            side: None if side in rows else read_limit(side, self._arguments[side])
            for side in SIDES
        }
        has_limits = any(side in rows or self._arguments[side] is not None for side in SIDES)
        if "entry" in rows:
            raise NotImplementedError(
                "censored_quantreg() has no late entry: use Surv(time, event)."
            )
        if has_limits == ("status" in rows):
            raise ValueError(
                "Say in one way how the response is censored: by left= or right= for limits that "
                "are known in every row, as in left=0, or by Surv(time, event) ~ ..."
            )
        if has_limits:
            self._check_limits()

    @property
    def _limits(self) -> list[Array]:
        numbers = {
            side: far if (n := self._arguments[side]) is None else n for side, far in SIDES.items()
        }
        return [
            self.data.rows.get(side, np.full(len(self.data.y), numbers[side])) for side in SIDES
        ]

    def _check_limits(self) -> None:
        (left, right), y, name = self._limits, self.data.y, self.data.response_name
        self._refuse_rows(left >= right, "left is not below right", "Check the limits.")
        if not np.any((left < y) & (y < right)):
            raise DataError(
                f"No row is uncensored: every value of {name!r} is at or beyond a limit. Check the "
                "limits. If one is known only for the censored rows, write Surv(time, event)."
            )
        if (beyond := (y < left) | (y > right)).any():
            note = (
                f"{name!r} lies beyond a limit in {self.data.table.rows_named(beyond)}, which "
                "count as censored at the limit. If they are not, check left and right."
            )
        elif np.all((left < y) & (y < right)):
            note = f"No row is censored: {name!r} never reaches a limit. Check left and right."
        else:
            return
        self.data = replace(self.data, notes=(*self.data.notes, warn(note, DataWarning)))

    def _prepare(self, block: Block) -> Block:
        if "status" in block.extra:
            return block
        left, right = self._limits
        extra = {**block.extra, "left": left, "right": right}
        return replace(block, y=block.y.clip(left, right), extra=extra)

    def _fit(self, arguments: Mapping[str, Any], constraints: Any = None) -> Any:
        if "options" in arguments:
            raise ValueError("censored_quantreg takes no constraints. Use tobit() or quantreg().")
        return super()._fit(arguments)

    def _penalized(self, owner: str, penalty: Any, options: Mapping[str, Any]) -> Any:
        raise ValueError("censored_quantreg takes no penalty. Use tobit(), aft() or quantreg().")

    def _estimator(self, given: Mapping[str, Any]) -> CensoredQuantile:
        return CensoredQuantile(q=read_levels(given["q"]).tolist())

    def _estimate(self, estimator: Any, constraints: Any, folds: Folds | None) -> ModelFit:
        notes = self._sample.notes()
        if self._sample.nobs <= self._sample.conditioned.basis.kept.size:
            raise DataError("There are no more rows than coefficients. Drop some terms.")
        fits = [fit.noting(*notes).diagnosed() for fit in estimator.fits(self._sample)]
        return JointCensoredFit.of(fits) if np.ndim(estimator.q) else fits[0]

    def _result_type(self, record: Record) -> type[Results]:
        return MultiCensoredResults if record.levels else CensoredResults

    def _restored(self, record: Record) -> ModelFit:
        fits = self._estimator(record.settings).fits(self._sample)
        fit = JointCensoredFit.of(fits) if record.levels else fits[0]
        floor = 1e-9 * np.nanmax(np.abs(record.estimates), initial=0)
        if not np.allclose(fit.estimates, record.estimates, 1e-6, floor, equal_nan=True):
            raise ValueError("its estimates do not belong to its rows")
        return fit


# It has none of the solver's keywords that every other ``fit`` describes.
CensoredQuantReg.fit.__doc__ = (
    (CensoredQuantReg.fit.__doc__ or "").partition("Other Parameters")[0].rstrip()
)

censored_quantreg = formula_function(
    "censored_quantreg",
    CensoredQuantReg.from_formula,
    """Quantile regression of a censored response; see `CensoredQuantReg.fit`.

    Examples
    --------
    >>> rossi = mmstats.datasets.load("recidivism")
    >>> model = mmstats.censored_quantreg("Surv(log(week), arrest) ~ age + priors", rossi)
    >>> model.fit(q=0.1).summary()
    """,
)
