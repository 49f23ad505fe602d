"""scikit-learn estimators for the models, for pipelines and parameter searches.

Each fits an intercept unless ``fit_intercept=False``, and keeps the full result, with its
summary, tests and plots, as ``result_``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import log_softmax, softmax

from mmstats._linalg.matrix import dense
from mmstats._messages import warn
from mmstats._models.base import Model
from mmstats._models.composite import CompositeQuantReg
from mmstats._models.l2e import L2E
from mmstats._models.least_squares import OLS
from mmstats._models.logit import Logit
from mmstats._models.multinomial import Multinomial
from mmstats._models.poisson import Poisson
from mmstats._models.quantile import QuantReg
from mmstats._models.rlm import RLM
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError, DegenerateFitWarning

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("mmstats.sklearn needs scikit-learn 1.6 or later.") from error

__all__ = [
    "CompositeQuantileRegressor",
    "L2ERegressor",
    "LeastSquaresRegressor",
    "LogisticClassifier",
    "PoissonRegressor",
    "QuantileRegressor",
    "RobustRegressor",
]


class _Linear(BaseEstimator):
    """A model with a linear predictor, fitted plainly or under a penalty."""

    _model: ClassVar[type[Model]]
    _fit_arguments: ClassVar[tuple[str, ...]] = ()
    _model_arguments: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        *,
        penalty: Any = None,
        alpha: float | None = None,
        select: str = "cv",
        fit_intercept: bool = True,
    ) -> None:
        self.penalty, self.alpha, self.select = penalty, alpha, select
        self.fit_intercept = fit_intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: Any, y: Any, sample_weight: Any, numeric: bool) -> tuple[Any, ...]:
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=numeric, ensure_min_samples=2
        )
        if sample_weight is None:
            return X, y, None
        weights = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
        used = weights > 0
        if not used.any():
            raise DataError("Every sample weight is zero.")
        return X[used], y[used], weights[used]

    def _fit_linear(
        self, kind: type[Model], X: Matrix, y: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        """Set ``result_``, and return the intercept and the slopes of each linear predictor."""
        names, basis = getattr(self, "feature_names_in_", None), None
        if self.penalty is None and X.shape[0] < X.shape[1] + self.fit_intercept:
            names, basis = None, _row_space(X, self.fit_intercept)
            X = X @ basis
        arguments = {name: getattr(self, name) for name in self._model_arguments}
        model: Any = kind(y, _design(X, names, self.fit_intercept), weights=weights, **arguments)
        own = {name: getattr(self, name) for name in self._fit_arguments}
        if self.penalty is None:
            self.result_ = model.fit(**own)
        else:
            own |= {"alpha": self.alpha, "select": self.select, "progress": False}
            self.result_ = model.fit_regularized(self.penalty, **own)
            self.alpha_ = self.result_.alpha
        coefs = np.atleast_2d(self.result_._coefs)
        intercepts = coefs[:, 0] if self.fit_intercept else np.zeros(len(coefs))
        slopes = coefs[:, int(self.fit_intercept) :]
        return intercepts, slopes if basis is None else slopes @ basis.T

    def _linear_predictor(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_


def _design(X: Matrix, names: Array | None, intercept: bool) -> Any:
    if intercept:
        stack = sparse.hstack if sparse.issparse(X) else np.hstack
        X = stack([np.ones((X.shape[0], 1)), X])
    if names is None or (intercept and "Intercept" in names):
        return X
    return pd.DataFrame(dense(X), columns=["Intercept"] * intercept + list(names), copy=False)


def _row_space(X: Matrix, intercept: bool) -> Array:
    """The directions in which the rows differ. A fit within them has the least norm."""
    from scipy.linalg import orth

    warn(
        "There are fewer rows than coefficients, so many fits are equally good; this is the one "
        "of least norm. Set penalty= for one that can predict.",
        DegenerateFitWarning,
    )
    rows = dense(X)
    return orth((rows - rows[0] if intercept else rows).T)


class _Regressor(RegressorMixin, _Linear):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and set ``coef_``, ``intercept_`` and ``result_``.

        Examples
        --------
        >>> from mmstats.sklearn import QuantileRegressor
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["wage"]
        >>> QuantileRegressor().fit(X, y).coef_
        """
        X, y, weights = self._validated(X, y, sample_weight, numeric=True)
        intercepts, slopes = self._fit_linear(self._model, X, y, weights)
        self.intercept_, self.coef_ = float(np.median(intercepts)), slopes[0]
        return self

    def predict(self, X: Any) -> Array:
        """The prediction for each row.

        Examples
        --------
        >>> from mmstats.sklearn import QuantileRegressor
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["wage"]
        >>> QuantileRegressor().fit(X, y).predict(X.head(2))
        """
        linear = self._linear_predictor(X)
        return self.result_._link.mean(linear)


class LeastSquaresRegressor(_Regressor):
    """Least squares, as `mmstats.ols`.

    Parameters
    ----------
    penalty : str or object from `mmstats.penalties`, optional
    alpha : float, optional
        The penalty's level, on standardized columns. If None, ``select`` chooses it.
    select : {"cv", "cv_1se", "aic", "bic", "ebic"}
    fit_intercept : bool
    """

    _model = OLS


class PoissonRegressor(_Regressor):
    """Poisson regression, as `mmstats.poisson`, with the parameters of `LeastSquaresRegressor`."""

    _model = Poisson

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class L2ERegressor(_Regressor):
    """L2E, as `mmstats.l2e`, with the parameters of `LeastSquaresRegressor`."""

    _model = L2E


class QuantileRegressor(_Regressor):
    """Regression for the quantile ``q``, as `mmstats.quantreg`, exact unless ``smooth`` is given.

    The other parameters are those of `LeastSquaresRegressor`.
    """

    _model, _fit_arguments = QuantReg, ("q", "smooth")

    def __init__(
        self,
        q: float = 0.5,
        *,
        smooth: str | None = None,
        penalty: Any = None,
        alpha: float | None = None,
        select: str = "cv",
        fit_intercept: bool = True,
    ) -> None:
        super().__init__(penalty=penalty, alpha=alpha, select=select, fit_intercept=fit_intercept)
        self.q, self.smooth = q, smooth

    def _validated(self, X: Any, y: Any, sample_weight: Any, numeric: bool) -> tuple[Any, ...]:
        if np.ndim(self.q):
            raise ValueError("q is one quantile here. Fit an estimator for each.")
        return super()._validated(X, y, sample_weight, numeric)


class CompositeQuantileRegressor(_Regressor):
    """Slopes shared by several quantiles, as `mmstats.composite_quantreg`.

    It predicts with the median of the quantiles' intercepts. The other parameters are those of
    `LeastSquaresRegressor`.
    """

    _model, _fit_arguments = CompositeQuantReg, ("q", "n_quantiles")
    fit_intercept = True

    def __init__(
        self,
        q: Sequence[float] | None = None,
        *,
        n_quantiles: int = 9,
        penalty: Any = None,
        alpha: float | None = None,
        select: str = "cv",
    ) -> None:
        self.q, self.n_quantiles = q, n_quantiles
        self.penalty, self.alpha, self.select = penalty, alpha, select


class RobustRegressor(_Regressor):
    """An M-estimate with the norm ``M``, as `mmstats.rlm`; ``start="robust"`` resists leverage.

    The other parameters are those of `LeastSquaresRegressor`.
    """

    _model, _model_arguments, _fit_arguments = RLM, ("M",), ("start",)

    def __init__(
        self,
        M: Any = None,
        *,
        start: str = "ols",
        penalty: Any = None,
        alpha: float | None = None,
        select: str = "cv",
        fit_intercept: bool = True,
    ) -> None:
        super().__init__(penalty=penalty, alpha=alpha, select=select, fit_intercept=fit_intercept)
        self.M, self.start = M, start


class LogisticClassifier(ClassifierMixin, _Linear):
    """`mmstats.logit` for two classes, and `mmstats.multinomial` for more.

    As in scikit-learn, a light ridge is the default, so that separable classes have a fit;
    ``penalty=None`` gives maximum likelihood. With three classes or more, ``coef_`` has a row
    for each, and the first is zero. The parameters are those of `LeastSquaresRegressor`.
    """

    def __init__(
        self,
        *,
        penalty: Any = "ridge",
        alpha: float | None = 0.001,
        select: str = "cv",
        fit_intercept: bool = True,
    ) -> None:
        super().__init__(penalty=penalty, alpha=alpha, select=select, fit_intercept=fit_intercept)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and set ``classes_``, ``coef_``, ``intercept_`` and ``result_``.

        Examples
        --------
        >>> from mmstats.sklearn import LogisticClassifier
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["union"]
        >>> LogisticClassifier().fit(X, y).coef_
        """
        X, y, weights = self._validated(X, y, sample_weight, numeric=False)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise DataError("A classifier needs two classes or more, but y has one class.")
        binary = len(self.classes_) == 2
        labels: Any = pd.Categorical.from_codes(codes, pd.Index(self.classes_))
        intercepts, slopes = self._fit_linear(Logit if binary else Multinomial, X, labels, weights)
        base = int(not binary)
        self.intercept_ = np.pad(intercepts, (base, 0))
        self.coef_ = np.pad(slopes, ((base, 0), (0, 0)))
        return self

    def decision_function(self, X: Any) -> Array:
        """The log odds against the first class: one column a class, or a vector for two.

        Examples
        --------
        >>> from mmstats.sklearn import LogisticClassifier
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["union"]
        >>> LogisticClassifier().fit(X, y).decision_function(X.head(2))
        """
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _log_odds(self, X: Any) -> Array:
        scores = self._linear_predictor(X)
        return np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0)))

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row.

        Examples
        --------
        >>> from mmstats.sklearn import LogisticClassifier
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["union"]
        >>> LogisticClassifier().fit(X, y).predict(X.head(2))
        """
        likeliest = self._log_odds(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of ``classes_``.

        Examples
        --------
        >>> from mmstats.sklearn import LogisticClassifier
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["union"]
        >>> LogisticClassifier().fit(X, y).predict_proba(X.head(2))
        """
        return softmax(self._log_odds(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`.

        Examples
        --------
        >>> from mmstats.sklearn import LogisticClassifier
        >>> wages = mmstats.datasets.load("wages")
        >>> X, y = wages[["education", "age"]], wages["union"]
        >>> LogisticClassifier().fit(X, y).predict_log_proba(X.head(2))
        """
        return log_softmax(self._log_odds(X), axis=1)
