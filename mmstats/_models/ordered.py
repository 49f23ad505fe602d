"""Ordered logit and probit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from mmstats._estimators.ordered import CentredSample, CutPoints
from mmstats._estimators.sample import Sample
from mmstats._losses.glm_links import LogitLink, ProbitLink
from mmstats._losses.ordered import OrderedLoss
from mmstats._messages import choose, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.discrete import DiscreteModel
from mmstats._results.ordered import OrderedResults
from mmstats.errors import FormulaError

_LINKS = {"logit": LogitLink(), "probit": ProbitLink()}


class Ordered(DiscreteModel):
    """Regression of ordered classes: P(y ≤ k) = F(cut_k − xβ), as in R's ``polr``.

    ``endog`` holds numbers or an ordered categorical. The cut points take the place of an
    intercept, and follow the slopes in ``params``. ``link`` is "logit" or "probit", and ``offset``
    is added to xβ. The other arguments are those of every model.
    """

    _name, _title = "Ordered", "Ordered Regression Results"
    _loss_type, _results_type = OrderedLoss, OrderedResults
    _response = "ordered"
    _row_arguments = (*DiscreteModel._row_arguments, "offset")
    _instead_of_effects = "Write the factor as C(name)."
    _own_arguments = ("link",)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        link: str = "logit",
        *,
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
        link: str = "logit",
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        link : {"logit", "probit"}
        offset : column name, Series or array, optional
            Added to the linear predictor.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> mmstats.Ordered.from_formula("ideology ~ age", election, link="probit").fit().params
        """
        return cls._from_formula(locals())

    def _check(self) -> None:
        self._arguments["link"] = choose("link", self._arguments["link"], _LINKS)
        if self.data.shapes:
            raise FormulaError(
                f"Ordered takes no shape terms, such as {self.data.shapes[0].label}. Use a spline, "
                "or a factor with fit_constrained()."
            )

    @cached_property
    def _loss_kind(self) -> OrderedLoss:
        return OrderedLoss(len(self.data.classes or ()), _LINKS[self._arguments["link"]])

    @cached_property
    def _sample(self) -> Sample:
        return CentredSample(self.data, self._loss_kind)

    def _estimator(self, given: Mapping[str, Any]) -> CutPoints:
        return CutPoints()


ordered = formula_function(
    "ordered",
    Ordered.from_formula,
    """Ordered logit or probit; see `Ordered.fit`.

    The response holds numbers or an ordered categorical. P(y ≤ k) = F(cut_k − xβ), as in R's
    ``polr``, and ``params`` has the slopes and then the cut points.

    Examples
    --------
    >>> election = mmstats.datasets.load("election")
    >>> mmstats.ordered("ideology ~ age + education", election).fit().get_margeff().summary()
    """,
)
