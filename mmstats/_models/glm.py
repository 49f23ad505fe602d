"""Generalized linear models."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from mmstats._estimators.glm import QuasiLikelihood
from mmstats._formula import ModelData
from mmstats._formula.table import Table
from mmstats._formula.variables import as_numbers
from mmstats._linalg.rows import Block
from mmstats._losses.glm import GLMLoss
from mmstats._losses.links import LOG
from mmstats._messages import choose, spelled_out, strict_keywords
from mmstats._models.base import Model, formula_function
from mmstats._models.control import ControlModel
from mmstats._models.glm_families import loss_of, read_family, statsmodels_family
from mmstats._models.keywords import Errors, Folding, Running, Switches
from mmstats._parallel import is_dask
from mmstats._results.glm import GLMResults
from mmstats._solvers.objective import Objective
from mmstats.errors import DataError

_COLUMN = r"\s*(\w+|`[^`]+`)\s*"
# Successes and failures, as statsmodels and as R write them.
_TWO_COUNTS = re.compile(rf"(?:{_COLUMN}\+{_COLUMN}|\s*cbind\({_COLUMN},{_COLUMN}\)\s*)~")


class _Keywords(Running, Errors, Folding, Switches, total=False):
    disp: Any
    full_output: Any
    max_start_irls: Any


def _settled(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments with the family as plain data, and any ``var_weights`` as the weights."""
    family, precisions = read_family(given["family"], given["link"]), given["var_weights"]
    if precisions is not None and given["weights"] is not None:
        raise ValueError(
            "Pass one of weights and var_weights. For both, pass their product as weights."
        )
    return {
        **given,
        "family": family,
        "response": "binary" if family["family"] == "binomial" else "numeric",
        "weights": given["weights"] if precisions is None else precisions,
        "precisions": None if precisions is None else "var_weights",
    }


def _trials(given: Mapping[str, Any], successes: Any, failures: Any) -> dict[str, Any]:
    if given["weights"] is not None:
        raise ValueError(
            "Counts of successes and failures take no other weights than freq_weights. Fit the "
            "proportion, with the product of the trials and your weights as weights."
        )
    if np.any(successes < 0) or np.any(failures < 0):
        raise DataError("Counts of successes and failures cannot be negative.")
    return {"weights": successes + failures, "precisions": "trials"}


class GLM(ControlModel):
    """A generalized linear model.

    Parameters
    ----------
    endog : array or Series
        For the binomial family it may have two columns, of successes and of failures.
    family : str or statsmodels family, default "gaussian"
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial" or
        "tweedie". The last two take their ``alpha`` and ``var_power`` from a family object.
    link : str or statsmodels link, optional
        For a family given by name. By default statsmodels' own for it.
    offset, exposure : array, optional
        Added to the linear predictor; and, under a log link, multiplying the mean.
    var_weights : array, optional
        Divide each row's variance, as the number of trials does that of a proportion.
    """

    _name, _title = "GLM", "Generalized Linear Model Results"
    _loss_type, _results_type = GLMLoss, GLMResults
    _takes_instruments = True
    _row_arguments = (*Model._row_arguments, "offset", "exposure")
    _own_arguments = ("family", "precisions")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
        *,
        link: Any = None,
        weights: Any = None,
        absorb: Any = None,
        singletons: str = "drop",
        endogenous: Any = None,
        instruments: Any = None,
    ) -> None:
        given = _settled(locals())
        if given["response"] == "binary" and not is_dask(endog) and np.shape(endog)[1:] == (2,):
            counts = (column for _, column in pd.DataFrame(endog).items())
            successes, failures = (as_numbers(each, "endog").astype(float) for each in counts)
            given |= _trials(given, successes, failures)
            given["endog"] = successes / np.where(given["weights"] == 0, 1.0, given["weights"])
            if isinstance(endog, pd.DataFrame):
                for name in ("endog", "weights"):
                    given[name] = pd.Series(given[name], endog.index, name=endog.columns[0])
        self._from_arrays(given)

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        family: Any = None,
        link: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        family : str or statsmodels family, default "gaussian"
            "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial" or
            "tweedie". The last two take their ``alpha`` and ``var_power`` from a family object.
            A binomial response may be two columns of counts: ``"successes + failures ~ x"``.
        link : str or statsmodels link, optional
            For a family given by name. By default statsmodels' own for it.
        offset, exposure : column name, Series or array, optional
            Added to the linear predictor; and, under a log link, multiplying the mean.
        var_weights : column name, Series or array, optional
            Divide each row's variance, as the number of trials does that of a proportion.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.GLM.from_formula("wage ~ education", wages, family="gamma").fit().params
        """
        given = _settled(locals())
        if given["response"] == "binary" and (found := _TWO_COUNTS.match(str(formula))):
            first, second = filter(None, found.groups())
            names = [each.strip("`") for each in (first, second)]
            if is_dask(data):
                raise NotImplementedError("On Dask data, fit the proportion with var_weights.")
            table = Table.of(data)
            counts = (as_numbers(table.per_row(name, "The count"), repr(name)) for name in names)
            given |= _trials(given, *(each.astype(float) for each in counts))
            given["formula"] = f"I({first} / ({first} + {second})) ~{formula[found.end() :]}"
        return cls._from_formula(given)

    @property
    def family(self) -> Any:
        """The family with its link, as statsmodels' object."""
        return statsmodels_family(self._arguments["family"])

    @cached_property
    def _loss_kind(self) -> GLMLoss:
        return loss_of(self._arguments["family"])

    def _keep_informative(self, data: ModelData, given: Mapping[str, Any]) -> None:
        """The response is checked first, since absorbed effects drop rows by its values."""
        power, name = self._loss_kind.law.power, self._arguments["family"]["family"]
        if "exposure" in data.rows and self._loss_kind.link != LOG:
            raise ValueError("exposure goes with the log link alone. Use offset instead.")
        source, lowest = getattr(data, "source", None), np.inf
        if power:
            lowest = min(source.map(_lowest)) if source else data.y.min()
        if lowest < 0 or (lowest == 0 and power >= 2):
            needs = "be positive" if power >= 2 else "not be negative"
            mend = 'Use family="gaussian"' if lowest < 0 else 'For zeros, use family="poisson"'
            where = ""
            if not source:
                where = f" (see {data.table.rows_named(data.y <= 0 if power >= 2 else data.y < 0)})"
            raise DataError(
                f"In the {name} family the response {data.response_name!r} must {needs}, but it "
                f"holds {lowest:g}{where}. {mend}, or replace codes for missing values by NaN."
            )
        super()._keep_informative(data, given)

    @spelled_out
    def fit(
        self,
        start_params: Any = None,
        maxiter: int | None = None,
        method: str = "auto",
        tol: float | None = None,
        scale: str | float | None = None,
        **options: Unpack[_Keywords],
    ) -> GLMResults:
        """Minimize the deviance.

        ``scale`` is the dispersion: a number, or "X2" or "dev" to estimate it from Pearson's
        residuals or the deviance. By default it is 1 for the binomial, Poisson and negative
        binomial families, and "X2" for the others. ``cov_type`` is "nonrobust" (the default; "HC0"
        with ``weights``), "HC0" to "HC3", "cluster" or "HAC". ``disp``, ``full_output`` and
        ``max_start_irls`` are accepted for statsmodels' sake.

        Examples
        --------
        >>> articles = mmstats.datasets.load("articles")
        >>> model = mmstats.glm("articles ~ kids + mentor", articles, family="poisson")
        >>> model.fit(scale="X2").tidy()
        """
        return self._fit(locals())

    def _penalized(self, owner: str, penalty: Any, options: Mapping[str, Any]) -> Any:
        if self.data.intercept is None and not (self.data.absorbed or self.data.shapes):
            loss, design = self._estimator({}).loss(self._sample), self._sample.design
            if not np.isfinite(Objective(design, loss).value(np.zeros(design.n_columns))):
                raise ValueError(
                    "A penalty shrinks the predictor toward zero, where this link has no mean. "
                    "Add an intercept."
                )
        return super()._penalized(owner, penalty, options)

    def _estimator(self, given: Mapping[str, Any]) -> QuasiLikelihood:
        if isinstance(scale := given.get("scale"), str):
            scale = choose("scale", scale, ("X2", "dev"))
        elif isinstance(scale, Real) and 0 < float(scale) < np.inf:
            scale = float(scale)
        elif scale is not None:
            raise ValueError(f'scale must be "X2", "dev" or a positive number, not {scale!r}.')
        design, unit = self._sample.design, 1.0
        if precisions := bool(self._arguments["precisions"]):
            unit = float(design.rows.sum(_given_weight)) / design.total_weight
        loss = self._loss_kind.of(design).in_units_of(unit)
        return QuasiLikelihood(family=loss, scale=scale, precisions=precisions, weight_unit=unit)


def _lowest(block: Block) -> float:
    return float(block.y.min(initial=np.inf))


def _given_weight(block: Block) -> float:
    return float(np.sum(block.extra["weights"] * block.extra.get("freq_weights", 1.0)))


glm = formula_function(
    "glm",
    GLM.from_formula,
    """A generalized linear model; see `GLM.fit`.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> mmstats.glm("wage ~ education + age", wages, family="gamma", link="log").fit().summary()
    """,
)
