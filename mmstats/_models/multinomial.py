"""Multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._messages import did_you_mean, listed, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.discrete import DiscreteModel
from mmstats._results.multinomial import MultinomialResults


class Multinomial(DiscreteModel):
    """Multinomial logistic regression of a response that holds class labels.

    Coefficients are log odds against the class ``base``, by default the first level. The other
    arguments are those of every model.
    """

    _name, _title = "MNLogit", "Multinomial Logit Regression Results"
    _loss_type, _results_type = MultinomialLoss, MultinomialResults
    _response = "classes"
    _instead_of_effects = "Write the factor as C(name), or use logit() for two classes."
    _own_arguments = ("base",)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        base: Any = None,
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
        base: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        base : class label, optional
            The class that the others are compared with. By default the first level.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> model = mmstats.Multinomial.from_formula("party ~ age", election, base="Independent")
        >>> model.fit().params
        """
        return cls._from_formula(locals())

    def _check(self) -> None:
        _ = self._loss

    @cached_property
    def _loss(self) -> MultinomialLoss:
        classes, base = tuple(self.data.classes or ()), self._arguments.get("base")
        if base is not None and base not in classes:
            raise ValueError(
                f"base must be one of the classes {listed(classes, 12)}, not {base!r}."
                + did_you_mean(base, classes)
            )
        return MultinomialLoss(len(classes), 0 if base is None else classes.index(base))

    @cached_property
    def _sample(self) -> Sample:
        classes = self.data.classes or ()
        return Sample(self.data, MultinomialLoss, tuple(classes[at] for at in self._loss.outputs))

    def _estimator(self, given: Mapping[str, Any]) -> MaximumLikelihood:
        return MaximumLikelihood(family=self._loss)


mnlogit = multinomial = formula_function(
    "mnlogit",
    Multinomial.from_formula,
    """Multinomial logistic regression; see `Multinomial.fit`.

    Examples
    --------
    >>> election = mmstats.datasets.load("election")
    >>> mmstats.mnlogit("party ~ ideology + age", election).fit().params
    """,
)
