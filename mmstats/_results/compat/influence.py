"""What leaving out each row would do to a least-squares fit, in closed form."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.outliers_influence import OLSInfluence

from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import needs_memory
from mmstats._results.compat.plain import departure
from mmstats._typing import Array


class _Influence(OLSInfluence):
    """statsmodels' measures, without its refit for each row.

    Rows are scaled by the roots of their weights, as in R. Absorbed effects count as their dummies
    would. The measures are the classical ones, whatever the fit's covariance.
    """

    def __init__(self, result: Any) -> None:
        record, fit = result._record, result._fit
        data, block = record.data, fit.objective.design.rows.whole()
        roots = np.sqrt(data.rows.get("weights", np.ones(len(block))))
        q, r = np.linalg.qr(dense(block.X) * roots[:, None])
        leverage = np.einsum("ij,ij->i", q, q)
        if fit.effects is not None:
            leverage += fit.effects.normal(block.weigh(np.ones(len(block)))).leverage()
        self._leverage = np.where(leverage > 1 - 1e-9, 1.0, leverage)
        # How the params move with each row's scaled response.
        self._pulls = (record.jacobian @ solve_triangular(r, q.T)).T
        self.nobs, self.k_vars = len(block), round(record.df)
        self.endog, self.exog = data.y * roots, result.model.exog * roots[:, None]
        # A row that has a coefficient to itself has a residual of rounding noise.
        self._residuals = np.where(self._leverage < 1, result.resid.to_numpy() * roots, np.nan)
        self.resid, self.scale = result.wresid, result.scale
        self.model_class, self.table_data = OLS, None
        self.aux_regression_exog: dict[int, Any] = {}
        self.aux_regression_endog: dict[int, Any] = {}
        names = SimpleNamespace(row_labels=data.index, xnames=record.term_names)
        self.results = SimpleNamespace(
            model=SimpleNamespace(data=names, endog=self.endog, exog=self.exog),
            params=record.estimates.copy(),
            normalized_cov_params=self._pulls.T @ self._pulls,
            fittedvalues=result.fittedvalues.to_numpy() * roots,
            nobs=result.nobs,
            df_model=result.df_model,
            df_resid=result.df_resid,
        )

    @property
    def hat_matrix_diag(self) -> Array:
        return self._leverage

    @cached_property
    def resid_press(self) -> Array:
        return self._residuals / (1 - self._leverage)

    def get_resid_studentized_external(self, sigma: Any = None) -> Any:
        sigma = np.sqrt(self.scale) if sigma is None else sigma
        return self.resid * (self._residuals * 0 + 1) / (sigma * np.sqrt(1 - self._leverage))

    @cached_property
    def sigma2_not_obsi(self) -> Array:
        spare = self.results.df_resid
        rest = (self.scale * spare - self._residuals * self.resid_press).clip(0)
        return rest / (spare - 1) if spare > 1 else rest * np.nan

    @property
    def dfbeta(self) -> Array:
        return self._pulls * self.resid_press[:, None]

    @property
    def params_not_obsi(self) -> Array:
        return self.results.params - self.dfbeta

    @property
    def cov_ratio(self) -> Array:
        return (self.sigma2_not_obsi / self.scale) ** self.k_vars / (1 - self._leverage)

    @property
    def det_cov_params_not_obsi(self) -> Array:
        covariance, room = self.results.normalized_cov_params, 1 - self._leverage
        # The rank-one change of the params' own block: effects take the rest of the leverage.
        own = np.einsum("ij,ji->i", self._pulls, np.linalg.solve(covariance, self._pulls.T))
        factor = self.sigma2_not_obsi ** len(covariance) * (room + own) / room
        return np.linalg.det(covariance) * factor


def least_squares_influence(result: Any) -> OLSInfluence:
    if reason := departure(result._record, allowed=["effects"]):
        raise ValueError(f"The influence of a row has no closed form: {reason}")
    if "freq_weights" in result._record.data.rows:
        raise ValueError(
            "With freq_weights a row stands for several. For the influence of each of them, use "
            "to_statsmodels().get_influence()."
        )
    if not result._rows.in_memory:
        raise needs_memory("The influence of every row", "outliers() gathers flagged rows alone.")
    return _Influence(result)
