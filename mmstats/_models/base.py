"""What all models share: reading data and keywords, and handing an estimator's fit to a result."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar, Self, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from mmstats import _formula
from mmstats._estimators import pipeline, solvers
from mmstats._estimators.absorbed.partitioned import trimmed_partitions
from mmstats._estimators.absorbed.sample import columns_may_separate, trimmed
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.cross_validation import Folds, read_folds
from mmstats._estimators.errors import error_notes, read_errors
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._inference.covariance import CovarianceOptions
from mmstats._linalg.matrix import dense
from mmstats._losses.base import Loss
from mmstats._messages import choose, keywords, reject_unknown, spelled_out, strict_keywords
from mmstats._models.keywords import ConstrainedKeywords, LossKeywords, PathKeywords
from mmstats._models.options import COMMON_DOC, with_controls
from mmstats._parallel import is_dask
from mmstats._progress import showing
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats._results.compat.plain import anova_refusal
from mmstats._results.parts.instruments import RESULT_MAKERS
from mmstats._results.penalty_path import PenaltyPath
from mmstats._typing import Array
from mmstats.errors import FormulaError
from mmstats.penalties._base import as_penalty

_Function = TypeVar("_Function", bound=Callable[..., Any])
# The model that a saved record names.
MODELS: dict[str, type[Model]] = {}
_FORMULA_DOC = """

Parameters
----------
formula : str
    A Patsy formula such as ``"y ~ x1 + C(group)"``. It also takes ``y ~ .`` and names in
    backticks, and sees the caller's functions and variables. Instruments are written
    ``"y ~ x | d ~ z"``, ``"y ~ x | firm | d ~ z"`` or ``"y ~ x + [d ~ z]"``.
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
singletons : {"drop", "keep"}
    With absorbed effects, as in ``"y ~ x | firm + year"``: the rows that are alone in a level.
"""


def formula_function(name: str, from_formula: _Function, summary: str) -> _Function:
    """A model's ``from_formula`` under a name of its own, with all its parameters described."""

    @functools.wraps(from_formula, updated=())
    def function(*arguments: Any, **given: Any) -> Any:
        reject_unknown(f"{name}()", given, keywords(from_formula))
        return from_formula(*arguments, **given)

    own = inspect.cleandoc(from_formula.__doc__ or "").partition("\n\n")[2]
    function.__name__ = function.__qualname__ = name
    function.__module__, function.__doc__ = "mmstats", summary + _FORMULA_DOC + own
    return cast(_Function, function)


def _reader(*data: Any) -> Any:
    """The layer that reads this kind of data: it has ``from_formula`` and ``from_arrays``."""
    return import_module("mmstats._dask") if any(map(is_dask, data)) else _formula


def _read_only(values: Array) -> Array:
    if isinstance(values, np.ndarray):
        values = values.view()
        values.flags.writeable = False
    return values


class Model:
    """A regression model on given data. It changes nothing when fitted, and can be fitted again.

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array, DataFrame or sparse matrix
        The design. No constant is added; a column of ones is taken as the intercept.
    missing : {"drop", "raise"}
        What to do with rows that hold a missing value.
    weights : array, optional
        Multiply each row's loss. Rescaling them changes no estimate or error.
    freq_weights : array, optional
        How many times each row is repeated.
    absorb : array, Series or DataFrame, optional
        The labels of a factor whose effects are absorbed, or a column for each of several.
    singletons : {"drop", "keep"}
        What to do with rows that are alone in an absorbed level.
    endogenous : name, position or list of them, optional
        The columns of ``exog`` that are instrumented.
    instruments : array, Series or DataFrame, optional
        The instruments that are excluded from ``exog``.

    Notes
    -----
    The model keeps what it was built from, so a later edit of the data changes no result. ``exog``
    is copied once, unless it is a complete, read-only ``float64`` array. Under pandas 2 without
    copy-on-write, and for a dict, a table is copied whole up to 100,000 cells; past that, a column
    first named later, as in ``bootstrap(groups="firm")``, is read as it then stands.

    The units of a column do not matter. A design too ill-conditioned for a Cholesky factor is
    centred and orthonormalised by QR. A column is dropped when the earlier ones leave under 1e-9 of
    its spread; ``dropped_columns`` names it, and the result's ``model.exog`` leaves it out. A new
    row that breaks that relation is predicted as NaN, with an `InferenceWarning`. Penalized fits
    drop no columns. ``float32`` columns are compared as pandas does it, and are collinear if they
    are so at that precision. Integer arithmetic that would overflow is done in floating point.

    With ``absorb=``, the rows to predict are a frame that also has the labels, under the factors'
    names; unnamed factors are ``absorb``, or ``absorb1``, ``absorb2`` and so on.

    A formula's design is sparse when it has over 50 columns and a million cells, over 90% of them
    the zeros of dummies. A formula is refused beyond 100,000 terms, 2,000,000 characters or 10
    factors in one interaction, or if its design and three Gram matrices exceed the memory.
    """

    # A model is these settings and its signatures, each of which hands on its ``locals()``.
    _name: ClassVar[str]
    _title: ClassVar[str]
    _loss_type: ClassVar[type[Loss]]
    _results_type: ClassVar[type[Results]] = Results
    _response: ClassVar[str] = "numeric"
    _row_arguments: ClassVar[tuple[str, ...]] = ("weights", "freq_weights")
    _own_arguments: ClassVar[tuple[str, ...]] = ()
    _instead_of_effects: ClassVar[str | None] = None  # for a model that absorbs none
    _takes_instruments: ClassVar[bool] = False

    data: ModelData
    fit: Callable[..., Any]
    # On a result's model: the names of that result's coefficients, and the columns that it kept.
    _fitted: tuple[list[str], Array] | None = None
    # A penalty keeps slopes finite, so its data have the rows that only the columns separate.
    _penalized_data: Callable[[], ModelData] | None = None

    def __init_subclass__(cls) -> None:
        if "_name" in vars(cls):
            MODELS.setdefault(cls._name, cls)
            RESULT_MAKERS.setdefault(cls._name, cls._result_of)
        if "fit" in vars(cls) and (doc := vars(cls)["fit"].__doc__):
            # Python 3.13 strips the indent of docstrings, and earlier versions do not.
            common = COMMON_DOC if "\n        " in doc else COMMON_DOC.replace("\n        ", "\n")
            vars(cls)["fit"].__doc__ = doc.rstrip() + "\n" + common

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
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
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.OLS.from_formula("wage ~ education", wages).fit().params
        """
        return cls._from_formula(locals())

    def _from_arrays(self, given: Mapping[str, Any]) -> None:
        arrays, rows = (given["endog"], given["exog"]), self._per_row(given)
        own = {name: given.get(name) for name in ("missing", "absorb", "endogenous", "instruments")}
        own["response"] = given.get("response", self._response)
        data = _reader(*arrays).from_arrays(*arrays, rows=rows, **own)
        self._arguments = {name: given[name] for name in self._own_arguments}
        self._keep_informative(data, given)
        self._check()

    @classmethod
    def _from_formula(cls, given: Mapping[str, Any]) -> Self:
        data = _reader(given["data"]).from_formula(
            given["formula"],
            given["data"],
            response=given.get("response", cls._response),
            rows=cls._per_row(given),
            absorb_intercept=not cls._loss_type.sees_constant,
            **{name: given[name] for name in ("subset", "missing", "drop_cols")},
        )
        arguments = {name: given[name] for name in cls._own_arguments}
        model = cls._on(data, arguments)
        model._keep_informative(data, given)
        model._check()
        return model

    def _keep_informative(self, data: ModelData, given: Mapping[str, Any]) -> None:
        """Take the data less the rows that absorbed effects leave uninformative."""
        drops = choose("singletons", given.get("singletons", "drop"), ("drop", "keep")) == "drop"
        if data.absorbed and (instead := self._instead_of_effects):
            raise FormulaError(f"{type(self).__name__} absorbs no effects. {instead}")
        if data.instruments and not self._takes_instruments:
            raise FormulaError(
                f"{type(self).__name__} takes no instruments. Those that do are ols, wls, "
                "quantreg, l2e, rlm, logit, probit, poisson and tobit."
            )
        if hasattr(data, "source"):
            self.data = trimmed_partitions(data, self._loss_kind, drops)
            return
        self.data = trimmed(data, self._loss_kind, drops) if data.absorbed else data
        if data.absorbed and columns_may_separate(data, self.data, self._loss_kind):
            self._penalized_data = functools.partial(trimmed, data, self._loss_kind, drops, False)

    @classmethod
    def _per_row(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: given.get(name) for name in cls._row_arguments}

    @classmethod
    def _on(cls, data: ModelData, arguments: Mapping[str, Any]) -> Self:
        model = cls.__new__(cls)
        model.data, model._arguments = data, dict(arguments)
        return model

    @classmethod
    def _result_of(cls, record: Record, fit: ModelFit | None) -> Results:
        return cls._on(record.data, record.arguments)._result(record, fit)

    def _check(self) -> None:
        """Refuse arguments and data that the model cannot take."""

    def __repr__(self) -> str:
        what = repr(self.formula) if self.formula else f"{len(self.data.columns)} columns"
        return f"<{type(self).__name__} model: {what}; call .fit()>"

    @property
    def endog(self) -> Array:
        return _read_only(self.data.y)

    @property
    def exog(self) -> Array:
        """The design; on a result's model, without the columns that the fit dropped."""
        X, kept = self.data.X, self._fitted and self._fitted[1]
        return _read_only(dense(X if kept is None or kept.size == X.shape[1] else X[:, kept]))

    @property
    def weights(self) -> Array:
        """The ``weights`` that the model was given, on the rows used; ones if there were none."""
        given = self.data.rows.get("weights")
        return np.ones_like(self.endog, dtype=float) if given is None else _read_only(given[:])

    @property
    def endog_names(self) -> str:
        return self.data.response_name

    @property
    def exog_names(self) -> list[str]:
        """The design's columns; on a result's model, the names of that result's coefficients."""
        return list(self._fitted[0] if self._fitted else self.data.columns)

    @property
    def formula(self) -> str | None:
        return self.data.formula

    @spelled_out
    def fit_regularized(
        self,
        penalty: Any = "lasso",
        *,
        alpha: float | None = None,
        refit: bool = False,
        **options: Unpack[PathKeywords],
    ) -> Results:
        """Fit with a penalty: mean loss + Σ p(|β_j|; alpha).

        Parameters
        ----------
        penalty : str or object from `mmstats.penalties`
        alpha : float, optional
            By default it is chosen along the path, by ``select``.
        refit : bool
            Whether to fit the selected columns again without the penalty.
        **options
            Those of `fit_path`.

        Notes
        -----
        Zeros are exact. Columns are scaled to unit variance, with divisor n. A concave penalty
        gives a stationary point reached from the lasso, and "l0" and "sparse" one that no single
        swap improves. L2E and redescending norms begin from a robust sparse fit. An M-estimator's
        scale and a smoothing bandwidth are held along the path.

        ``method="auto"`` takes proximal Newton steps for smooth losses, as "cd" does by coordinate
        descent, and the simplex method for piecewise-linear ones, where every method ends on the
        exact optimum. "mm" is iterated soft-thresholding with SQUAREM, "admm" works on quadratic
        models, and "ip" is an interior point for piecewise-linear losses and "fused". "l0" and
        "sparse" take "swap" or "pd" (the proximal distance method); "nuclear" and "rank" take
        "sylvester", "pd" or "mm". The first fit compiles for some seconds; where Numba's cache
        cannot be written, each process does.

        With absorbed effects the objective is that of a fit with unpenalized dummies, so columns
        are scaled by their whole variance. Columns that the effects explain get a zero, and zero
        counts that only the columns separate are kept. There is no screening, there are no
        constraints, and ``debias`` needs ten rows a column beyond the effects. With fewer, a robust
        start has only the columns whose scores stand out.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> model.fit_regularized("lasso", alpha=0.1).params
        """
        from mmstats._estimators.penalized.fitting import fit_penalized

        if self._penalized_data:
            model = self._on(self._penalized_data(), self._arguments)
            return model.fit_regularized(penalty, alpha=alpha, refit=refit, **options)
        with showing(options.get("progress", True)):
            given, errors = self._penalized("fit_regularized", penalty, options)
            if refit:
                solvers.check_refit(given[2])
            fit = fit_penalized(*given[:3], {**options, "alpha": alpha}, given[3])
            if not refit:
                return self._result(self._record(fit, errors), fit)
            again = pipeline.refit(fit, fit.selection)
            return self._reported(again, self._errors(again.estimator, options), errors)

    @spelled_out
    def fit_path(self, penalty: Any = "lasso", **options: Unpack[PathKeywords]) -> PenaltyPath:
        """Fit a penalty at many strengths, each warm-starting the next.

        Parameters
        ----------
        penalty : str or object from `mmstats.penalties`
        alphas : list of float, optional
            By default ``n_alphas`` (100) of them, from the one that zeroes everything.
        select : {"cv", "cv_1se", "aic", "bic", "ebic"}
        folds : int, column name or array, default 10
        standardize : bool, default True
        unpenalized : list of str, optional
        screen : {"sis", "isis"}, optional
        constraints : optional
            As `fit_constrained` takes them.
        seed, n_jobs : int
            For the folds.
        **options
            The other arguments of the model's ``fit``.

        Notes
        -----
        "cv" picks the lowest held-out value of the model's own loss, and "cv_1se" the strongest
        penalty within one standard error of it. Drawn folds are stratified by class or event. Each
        repeats the scaling, screening and pilot on its own rows. A level at which a fold has no
        finite fit cannot be chosen; under L2E such a fold keeps its last score while a third of the
        folds go on. With absorbed effects a fold is whole levels of the first factor, or the
        clusters that hold them; the effects are fitted again to the held-out rows, and ``df``
        counts them.

        A path runs to 1e-4 of its first alpha; to 1e-2 with fewer rows than columns, or for a
        quantile fit with under ten rows a column. It stops earlier, and its ``notes`` say why, when
        a likelihood nears saturation, when L2E's τ runs away, or when a quantile, AFT or absorbed
        non-convex fit takes half of the rows; given ``alphas`` are not cut short for the last.
        Under constraints the first alpha is found by search, to within 10%.

        "sis" keeps the n/log n columns with the largest score statistics. "isis" ranks them again
        given a small fit, and so finds columns that matter only jointly.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> model.fit_path("lasso", n_alphas=5).params
        """
        from mmstats._estimators.penalized.fitting import penalized_path

        if self._penalized_data:
            return self._on(self._penalized_data(), self._arguments).fit_path(penalty, **options)
        with showing(options.get("progress", True)):
            given, _ = self._penalized("fit_path", penalty, options)
            path, names, scored = penalized_path(*given[:3], options, given[3])
        columns = pd.Index(names)
        if labels := self._sample.equations:
            columns = pd.MultiIndex.from_product(
                [labels, self.data.columns], names=["outcome", None]
            )
        return PenaltyPath(path, columns, scored)

    @spelled_out
    def fit_constrained(self, constraints: Any, **options: Unpack[ConstrainedKeywords]) -> Results:
        """Fit under linear equalities and inequalities, such as ``"x1 >= 0, x2 + x3 = 1"``.

        The other arguments are those of the model's ``fit``.

        Notes
        -----
        A pair of a matrix and values states equalities. Infeasible constraints raise a
        `FormulaError` that names those in conflict. A coefficient that the equalities fix has an
        error of 0 and no test, and a Wald test leaves out the restrictions that they imply. The
        bootstrap, like the errors, ignores inequalities. A fit under equalities alone can be the
        restricted one of ``compare_lr_test``. An M-estimator holds the scale of its unconstrained
        fit.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> model.fit_constrained("age = 0.1").params
        """
        return self._fit({"options": options}, constraints)

    # What a model may replace.

    @property
    def _loss_kind(self) -> type[Loss] | Loss:
        """The loss before it has seen the rows: an instance, where arguments set its traits."""
        return self._loss_type

    @cached_property
    def _sample(self) -> Sample:
        return pipeline.sample_of(self.data, self._loss_kind)

    def _estimator(self, given: Mapping[str, Any]) -> Estimator:
        """The estimator that the keywords of ``fit``, or a record's settings, ask for."""
        return Estimator()

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        return read_errors(estimator, self._sample, given)

    def _estimate(self, estimator: Estimator, constraints: Any, folds: Folds | None) -> ModelFit:
        return pipeline.estimate(estimator, self._sample, constraints, folds)

    # The way from keywords to a result.

    def _fit(self, arguments: Mapping[str, Any], constraints: Any = None) -> Any:
        """``arguments`` are the locals of ``fit``, whose ``options`` hold its other keywords."""
        if constraints is not None:
            self._refuse_instruments("Constraints", "Substitute them into the formula.")
        options, known = arguments.get("options", {}), keywords(type(self).fit)
        if constraints is None and not self.data.shapes:
            own = type(self).fit.__code__.co_varnames
            known = tuple(name for name in known if name in own or name not in ("folds", "seed"))
        reject_unknown(f"{type(self).__name__}.fit()", options, known)
        given, sample, folds = {**arguments, **options}, self._sample, None
        estimator = with_controls(self._estimator(given), sample, given)
        errors = self._errors(estimator, given)
        if self.data.shapes:
            solvers.check_shapes(sample, type(self).__name__)
            folds = self._folds(given, errors, 5)
        with showing(estimator.progress):
            return self._reported(self._estimate(estimator, constraints, folds), errors)

    def _refuse_instruments(self, what: str, instead: str) -> None:
        if self.data.instruments:
            raise ValueError(f"{what} do not combine with instruments. {instead}")

    def _folds(self, given: Mapping[str, Any], errors: CovarianceOptions, count: int) -> Folds:
        running = {name: given[name] for name in ("seed", "n_jobs", "progress") if name in given}
        return replace(read_folds(self._sample, given.get("folds"), errors, count), **running)

    def _penalized(
        self, owner: str, penalty: Any, options: Mapping[str, Any]
    ) -> tuple[tuple[Estimator, Sample, Any, Folds], CovarianceOptions]:
        self._refuse_instruments("Penalties", "Choose the controls first, and then use fit().")
        if "L1_wt" in options or options.get("method") in ("elastic_net", "l1", "sqrt_lasso"):
            raise TypeError(
                "This is not statsmodels' fit_regularized: it has no L1_wt, and method is the "
                "solver. Write fit_regularized(mmstats.penalties.ElasticNet(l1_ratio="
                f"{options.get('L1_wt', 1.0)!r}), alpha=...), or "
                'fit_regularized("lasso", alpha=...).'
            )
        foreign = set(LossKeywords.__annotations__) - set(keywords(type(self).fit))
        known = [name for name in keywords(getattr(Model, owner)) if name not in foreign]
        reject_unknown(f"{type(self).__name__}.{owner}()", options, known)
        if self.data.shapes:
            solvers.check_shapes(self._sample, type(self).__name__)
        estimator = self._estimator({**options, "seed": 0}).beside("a penalty")
        estimator = with_controls(estimator, self._sample, options, penalized=True)
        errors = self._errors(self._estimator({}), options)
        return (
            estimator,
            self._sample,
            as_penalty(penalty),
            self._folds(options, errors, 10),
        ), errors

    def _reported(self, fit: ModelFit, *errors: CovarianceOptions) -> Any:
        """The result of a new fit, given its errors, and then those of any origin that it has."""
        if notes := error_notes(fit, errors[0]):
            fit = fit.noting(*notes)
        return self._result(self._record(fit, *errors), fit)

    def _record(self, fit: ModelFit, *errors: CovarianceOptions) -> Record:
        record = fit.record(
            errors[0], model=self._name, title=self._title, arguments=self._arguments
        )
        return replace(record, origin=self._record(fit.origin, errors[1])) if fit.origin else record

    def _result(self, record: Record, fit: ModelFit | None) -> Results:
        model, data = self, self.data.as_fitted(record.kept, anova_refusal(record))
        if record.term_names != self.exog_names or data is not self.data:
            # statsmodels' helpers take the names and terms of params from the result's model.
            model = copy.copy(self)
            model._fitted, model.data = (record.term_names, record.kept), data
        return self._result_type(record)(model, record, fit, self._loss_kind.link)

    def _result_type(self, record: Record) -> type[Results]:
        return self._results_type

    def _restored(self, record: Record) -> ModelFit:
        origin = self._restored(record.origin) if record.origin else None
        return pipeline.restored(self._estimator(record.settings), self._sample, record, origin)
