"""The members of statsmodels' results of maximum likelihood."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._messages import Unavailable, strict_keywords
from mmstats._results.base import Results
from mmstats._results.compat.common import information_criterion
from mmstats._results.estimates import unless
from mmstats._results.fitted import linear_predictor
from mmstats._typing import Array

_ONE_MEAN = ("Logit", "Probit", "Poisson")


def _unless_among(models: tuple[str, ...], result: Results) -> str | None:
    model = result._record.model
    return None if model in models else f"{model} has no such measure for each row."


def _slopes(loss: Loss, coefs: Array, aux: Array, block: Block) -> Array:
    return -loss.slope(block.y, linear_predictor(coefs, block), aux)


class LikelihoodMembers(Results):
    @property
    def _classical_scale(self) -> float:
        if self._record.data.instruments:
            raise Unavailable("A fit in two steps has no classical covariance. Use cov_params().")
        return cast(Any, self).scale if self._record.model == "GLM" else 1.0

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """`convergence` under statsmodels' keys. ``fopt`` is `objective`."""
        record = self.convergence
        return {
            "converged": record.converged,
            "iterations": record.iterations,
            "fopt": self.objective,
            "warnflag": int(not record.converged),
        }

    @strict_keywords
    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """The criterion "aic", "bic", "aicc" or "hqic", with ``dk_params`` more parameters counted.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.logit("inlf ~ educ + age", mroz).fit().info_criteria("hqic")
        """
        return information_criterion(self, crit, dk_params)

    @property
    def resid_generalized(self) -> Any:
        """The slope of each row's log-likelihood in its linear predictor."""
        if reason := _unless_among((*_ONE_MEAN, "NegativeBinomial"), self):
            raise Unavailable(reason)
        slopes = partial(_slopes, self._fit.objective.loss, self._coefs, self._fit.aux)
        return self._labelled(self._rows.per_row(slopes))

    @unless(partial(_unless_among, (*_ONE_MEAN, "GLM")))
    def get_influence(self) -> Any:
        """statsmodels' one-step measures of each row's influence; see ``summary_frame()``.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.logit("inlf ~ educ + age", mroz).fit().get_influence().summary_frame()
        """
        if not self.converged:
            raise ValueError("The fit did not reach a finite optimum, so rows have no influence.")
        if "freq_weights" in self._record.data.rows:
            raise ValueError(
                "With freq_weights a row stands for several. For the influence of each of them, "
                "use to_statsmodels().get_influence()."
            )
        return self.to_statsmodels().get_influence()
