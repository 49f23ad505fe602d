"""Robust regression by M-estimators."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self, Unpack

import numpy as np

from mmstats._estimators.base import Estimator
from mmstats._estimators.m_estimator import MEstimator
from mmstats._formula.absent import Absent
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.huber import HUBER_COVARIANCES
from mmstats._losses.norms import NORMS, Bisquare, Foreign, Huber, Norm
from mmstats._losses.robust import MLoss
from mmstats._messages import choose, spelled_out, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.control import ControlModel
from mmstats._models.keywords import Errors, Running
from mmstats._results.rlm import RLMResults

_ALIASES = {"tukey": "bisquare", "biweight": "bisquare", "logcosh": "log_cosh"}
_NORM_METHODS = ("rho", "psi", "weights", "psi_deriv")


def read_norm(given: Any, tuning: float | None) -> Norm:
    """The norm that a name, with its tuning constant, or a statsmodels object stands for."""
    if isinstance(given, str):
        name = given.lower().replace("-", "_").replace(" ", "_")
        name = choose("M", _ALIASES.get(name, name), NORMS)
        if tuning is None:
            return NORMS[name]()
        if name == "lq" and not (isinstance(tuning, Real) and 1 < tuning <= 2):
            raise ValueError(
                f"For M='lq', tuning is q in (1, 2], not {tuning!r}; q = 1 is quantreg()."
            )
        return NORMS[name](_positive("tuning", tuning))
    if tuning is not None:
        raise ValueError('tuning goes with a norm given by name, as in M="huber", tuning=1.5.')
    if type(given) is Absent:
        return Foreign(given, present=False)
    if isinstance(given, type) or not all(hasattr(given, name) for name in _NORM_METHODS):
        raise TypeError(f"M must be a name or a norm object such as norms.HuberT(), not {given!r}.")
    if type(given).__module__ == "statsmodels.robust.norms":
        # The same functions as statsmodels' own, in fewer passes over the residuals.
        if type(given).__name__ == "HuberT":
            return Huber(_positive("t", given.t))
        if type(given).__name__ == "TukeyBiweight":
            return Bisquare(_positive("c", given.c))
    return Foreign(given)


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


class _Keywords(Running, Errors, total=False):
    method: str | None
    folds: Any


class RLM(ControlModel):
    """Robust regression that minimizes the mean of ρ(r/s).

    Parameters
    ----------
    M : str or statsmodels norm, optional
        "huber", "bisquare", "cauchy", "geman_mcclure", "log_cosh" or "lq". By default Huber's
        norm, and the bisquare for ``fit(start="robust")``.
    tuning : float, optional
        The constant of a norm given by name; for "lq" the power q, by default 1.5. The others'
        defaults give 95% efficiency on normal errors.
    """

    _name, _title = "RLM", "Robust Linear Model Regression Results"
    _loss_type, _results_type = MLoss, RLMResults
    _takes_instruments = True
    _own_arguments = ("M", "tuning")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        M: Any = None,
        missing: str = "drop",
        *,
        tuning: float | None = None,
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
        M: Any = None,
        tuning: float | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        M, tuning : optional
            The norm and its constant, as `RLM` describes them.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.RLM.from_formula("foodexp ~ income", engel, M="bisquare").fit().params
        """
        return cls._from_formula(locals())

    def _check(self) -> None:
        _ = self._norm("ols"), self._norm("robust")

    def _norm(self, start: str) -> Norm:
        given, usual = self._arguments.get("M"), "huber" if start == "ols" else "bisquare"
        return read_norm(usual if given is None else given, self._arguments.get("tuning"))

    @spelled_out
    def fit(
        self,
        maxiter: int | None = None,
        tol: float | None = None,
        scale_est: Any = "mad",
        cov: str | None = None,
        update_scale: bool = True,
        conv: str = "dev",
        start_params: Any = None,
        start_scale: float | None = None,
        *,
        start: str = "ols",
        seed: int | None = 0,
        **options: Unpack[_Keywords],
    ) -> RLMResults:
        """Minimize the mean of ρ(r/s), at a scale s that is estimated with it or held.

        ``cov_type`` is "H1" (the default), "H2", "H3", "HC0" to "HC3", "cluster" or "HAC". With
        ``weights`` or a robust start the default is "HC3".

        Parameters
        ----------
        scale_est : "mad", statsmodels' HuberScale, or a function of the residuals
        cov : {"H1", "H2", "H3"}, optional
            statsmodels' name for those choices of ``cov_type``.
        update_scale : bool
            False holds the scale at that of the start.
        conv : str
            Accepted for statsmodels' sake: every fit stops on its optimality certificate.
        start_scale : float, optional
        start : {"ols", "robust"}
            Least squares; or an S-estimate with a 50% breakdown point, whose scale is then held.
            With the bisquare norm the latter is Yohai's MM-estimator.
        seed : int
            Seeds the subsets from which the S-estimate is searched.

        Notes
        -----
        The "mad" scale is the median absolute residual over 0.6745. A non-convex norm gives the
        minimum that plain reweighting reaches from its start, as R's ``lmrob`` does, and rival
        minima are warned of as in `L2E.fit`. With a ``tv`` term, the robust start takes its scale
        from the differences between neighbours. With under 10 rows a coefficient, the wild
        bootstrap of a redescending norm flips the signs of residuals inflated as for HC3.

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> mmstats.rlm("log_light ~ log_te", stars).fit(start="robust").params
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> MEstimator:
        choose("conv", given.get("conv", "dev"), ("dev", "coefs", "weights", "sresid"))
        first = choose("start", given.get("start", "ols"), ("ols", "robust"))
        rule, scale = given.get("scale_est", "mad"), given.get("start_scale")
        return MEstimator(
            norm=self._norm(first),
            model=self,
            first=first,
            seed=given.get("seed", 0),
            scale_est=rule if callable(rule) else choose("scale_est", rule, ["mad"]),
            start_scale=None if scale is None else _positive("start_scale", scale),
            update_scale=bool(given.get("update_scale", True)) and first == "ols",
        )

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        if given.get("cov") is not None:
            if given.get("cov_type") is not None:
                raise ValueError("cov= and cov_type= both choose the covariance: pass one of them.")
            given = {**given, "cov_type": choose("cov", given["cov"], HUBER_COVARIANCES)}
        return super()._errors(estimator, given)


rlm = formula_function(
    "rlm",
    RLM.from_formula,
    """Robust regression by an M-estimator; see `RLM.fit`.

    Examples
    --------
    >>> stars = mmstats.datasets.load("stars")
    >>> mmstats.rlm("log_light ~ log_te", stars).fit(start="robust").summary()
    """,
)
