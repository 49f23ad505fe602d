"""What the likelihood models share: those of any response, of a binary one, and of a count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self, Unpack

from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._messages import spelled_out, strict_keywords
from mmstats._models.base import Model
from mmstats._models.control import ControlModel
from mmstats._models.keywords import Errors, Folding, Running, Switches
from mmstats._results.discrete import BinaryResults, CountResults


class _Keywords(Running, Errors, Folding, Switches, total=False):
    tol: float | None


class DiscreteModel(ControlModel):
    @spelled_out
    def fit(
        self,
        start_params: Any = None,
        method: str = "auto",
        maxiter: int | None = None,
        full_output: Any = True,
        disp: Any = False,
        **options: Unpack[_Keywords],
    ) -> Any:
        """Maximize the likelihood.

        ``method`` is "auto", "mm" (one factorization), "irls" or "newton". ``cov_type`` is
        "nonrobust" (the default; "HC0" with ``weights``), "HC0" to "HC3", "cluster" or "HAC".
        ``full_output`` and ``disp`` are accepted for statsmodels' sake, and nothing is printed.

        Notes
        -----
        "auto" is Newton's method while rows × coefficients² is under two million, and accelerated
        MM beyond. Each fit either proves that its optimum is finite or names the columns that
        separate.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.logit("inlf ~ educ + age", mroz).fit(cov_type="HC1").tidy()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> MaximumLikelihood:
        return MaximumLikelihood()


class BinaryModel(DiscreteModel):
    _results_type = BinaryResults
    _takes_instruments = True
    _response = "binary"
    _row_arguments = (*Model._row_arguments, "offset")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
        absorb: Any = None,
        singletons: str = "drop",
        endogenous: Any = None,
        instruments: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        offset : column name, Series or array, optional
            Added to the linear predictor.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.Logit.from_formula("inlf ~ educ + age", mroz).fit().params
        """
        return cls._from_formula(locals())


class CountModel(DiscreteModel):
    _results_type = CountResults
    _takes_instruments = True
    _row_arguments = (*Model._row_arguments, "offset", "exposure")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
        absorb: Any = None,
        singletons: str = "drop",
        endogenous: Any = None,
        instruments: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        offset : column name, Series or array, optional
            Added to the log of the mean.
        exposure : column name, Series or array, optional
            Multiplies the mean.

        Examples
        --------
        >>> ships = mmstats.datasets.load("ships")
        >>> model = mmstats.Poisson.from_formula("incidents ~ type", ships, exposure="service")
        >>> model.fit().params
        """
        return cls._from_formula(locals())
