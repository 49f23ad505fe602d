"""Comparisons of two groups: treatment effects, and decompositions of a gap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from mmstats._estimators.distributions.decomposition import ByGroup
from mmstats._estimators.distributions.treatment import ByPropensity
from mmstats._messages import choose, did_you_mean, listed, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.recipes import RecipeModel, read_statistic
from mmstats._results.decomposition import DecompositionResults, MultiDecompositionResults
from mmstats._results.treatment import MultiTreatmentResults, TreatmentResults
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError


def _name_of(column: Any, default: str) -> str:
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return default if name is None else str(name)


class _TwoGroups(RecipeModel):
    # The argument that tells the groups.
    _by: ClassVar[str]
    _own_arguments: ClassVar[tuple[str, ...]] = ("name",)
    _instead_of_effects = (
        "Write the factor as C(name); both groups need rows in each of its levels."
    )

    @property
    def _levels(self) -> tuple[Any, ...]:
        return self.data.row_levels.get(self._by, ())

    def _check(self) -> None:
        super()._check()
        by, name, levels = self._by, self._arguments["name"], self._levels
        if not levels:
            raise TypeError(f'{self._function} needs {by}="column", whose two levels it compares.')
        if len(levels) != 2:
            mend = "Recode it as two, or choose two with subset=." * (len(levels) > 2)
            raise DataError(
                f"{by}={name!r} must have exactly two levels, but in the rows used it has "
                f"{len(levels):,}: {listed(levels)}. {mend or 'Check subset= and missing values.'}"
            )
        columns = getattr(self.data.spec, "predictor_columns", self.data.columns)
        if name in columns:
            raise DataError(
                f"{name!r} is both {by}= and among the predictors, where it tells each row's group "
                "exactly. Leave it out of the predictors."
            )


class QTE(_TwoGroups):
    """Quantile treatment effects, by weighting with a propensity score (Firpo, 2007).

    Parameters
    ----------
    exog : array or DataFrame
        The confounders, with a column of ones.
    treatment : array or Series
        Two levels, of which the second (1, True, or the later in order) is the treated.
    """

    _name, _title, _function, _by = "QTE", "Treatment Effect Results", "qte", "treatment"
    _results_types = TreatmentResults, MultiTreatmentResults
    _row_arguments = (*RecipeModel._row_arguments, "treatment")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        treatment: Any,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(locals() | {"name": _name_of(treatment, "treatment")})

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        treatment: Any,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        treatment : column name, Series or array
            Two levels, of which the second (1, True, or the later in order) is the treated. The
            formula's right side holds the confounders; ``"y ~ 1"`` serves an experiment.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.QTE.from_formula("log(wage) ~ education", wages, treatment="union").fit().params
        """
        return cls._from_formula(locals() | {"name": _name_of(treatment, "treatment")})

    @strict_keywords
    def fit(
        self,
        q: float | Sequence[float] | Array | None = None,
        target: str = "all",
        *,
        statistic: str | None = None,
        bandwidth: float | str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        use_t: bool | None = None,
    ) -> Any:
        """A quantile of y if all were treated, less that if none were.

        Each group is weighted by a logit of the treatment on the confounders. The effect is causal
        if no other variable bears on both. It compares distributions, not one row's outcomes.
        Scores at 0 or 1 are an error, and weak overlap gives a warning.

        Parameters
        ----------
        q : float or list of float, default 0.5
            The quantile. A list gives one result for all, with their joint covariance.
        target : {"all", "treated"}
            The rows whose distribution is meant.
        statistic : {"quantile", "mean", "gini", "variance", "iqr"}
        bandwidth : float or "silverman", optional
            As in `RIFReg.fit`. Here it bears on the errors alone.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.qte("log(wage) ~ education + age + gender", wages, treatment="union")
        >>> model.fit(q=[0.25, 0.5, 0.75], target="treated").params
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> ByPropensity:
        target = choose("target", given["target"], ("all", "treated"))
        name = self._arguments["name"]
        return ByPropensity(**read_statistic(given, "quantile"), target=target, name=name)


class Decomposition(_TwoGroups):
    """A gap between two groups, split into what their predictors explain and the rest.

    Parameters
    ----------
    exog : array or DataFrame
        With a column of ones. Each column is a term, so dummies keep their reference level.
    by : array or Series
        Two levels.
    reference : optional
        As in `decompose`.
    """

    _name, _title, _function, _by = "Decomposition", "Decomposition Results", "decompose", "by"
    _results_types = DecompositionResults, MultiDecompositionResults
    _row_arguments = (*RecipeModel._row_arguments, "by")
    _own_arguments = ("name", "reference")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        by: Any,
        reference: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(locals() | {"name": _name_of(by, "group")})

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        by: Any,
        reference: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        by : column name, Series or array
            Two levels.
        reference : a level of ``by``, or "pooled", optional
            The gap is the other group's value less this one's, and this one's coefficients price
            the predictors; by default the first level. "pooled" serves the mean: it takes the first
            level from the second, and prices by one regression with a dummy for the group.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.Decomposition.from_formula("log(wage) ~ education", wages, by="gender").fit()
        """
        return cls._from_formula(locals() | {"name": _name_of(by, "group")})

    @strict_keywords
    def fit(
        self,
        q: float | Sequence[float] | Array | None = None,
        *,
        statistic: str | None = None,
        detail: bool = False,
        bandwidth: float | str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        use_t: bool | None = None,
    ) -> Any:
        """The gap, and its explained and unexplained parts.

        At the mean this is Oaxaca and Blinder's decomposition. Otherwise a logit reweights the
        reference group to have the other's predictors, and regressions of influence functions
        split each part by term (Firpo, Fortin and Lemieux, 2018).

        Parameters
        ----------
        q : float or list of float, optional
            The quantile; by default the mean. A list gives one result for all.
        statistic : {"mean", "quantile", "gini", "variance", "iqr"}
        detail : bool
            Whether ``params`` holds the split by term, as ``"explained[education]"``, which then
            has errors, tests, bands and rows in a table. ``res.detail`` has its estimates anyway.
        bandwidth : float or "silverman", optional
            As in `RIFReg.fit`.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.decompose("log(wage) ~ education + age + union", wages, by="gender")
        >>> model.fit(q=[0.25, 0.5, 0.75]).params
        >>> model.fit(detail=True).summary()
        """
        return self._fit(locals())

    def _check(self) -> None:
        super()._check()
        if len(self.data.columns) < 2:
            raise FormulaError("decompose needs a predictor to explain the gap. Or use qte().")
        asked, levels = self._arguments["reference"], self._levels
        if asked is None or asked in levels:
            self._arguments["reference"] = levels[0 if asked is None else levels.index(asked)]
        elif asked != "pooled":
            raise ValueError(
                f"reference must be a level of {self._arguments['name']!r} ({listed(levels)}) or "
                f"'pooled', not {asked!r}.{did_you_mean(asked, [*levels, 'pooled'])}"
            )

    def _estimator(self, given: Mapping[str, Any]) -> ByGroup:
        asked, statistic = self._arguments["reference"], read_statistic(given, "mean")
        reference = self._levels.index(asked) if asked in self._levels else None
        if reference is None and statistic["statistic"] != "mean":
            raise ValueError(
                'reference="pooled" serves the mean alone, as reweighting needs the distribution '
                f"of one group. Name one of {listed(self._levels)}."
            )
        own = {"reference": reference, "name": self._arguments["name"]}
        return ByGroup(**statistic, detail=bool(given["detail"]), **own)


qte = formula_function(
    "qte",
    QTE.from_formula,
    """Quantile treatment effects; see `QTE.fit`.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> mmstats.qte("log(wage) ~ education + age", wages, treatment="union").fit().summary()
    """,
)

decompose = formula_function(
    "decompose",
    Decomposition.from_formula,
    """Split a gap between two groups, at the mean or at quantiles; see `Decomposition.fit`.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> mmstats.decompose("log(wage) ~ education + age", wages, by="gender").fit().summary()
    """,
)
