"""Negative binomial regression."""

from mmstats._losses.negative_binomial import NegativeBinomialLoss
from mmstats._models.base import formula_function
from mmstats._models.discrete import CountModel


class NegativeBinomial(CountModel):
    """Regression of a count whose variance is μ + αμ² (NB2). ``alpha`` is the last of ``params``.

    ``offset`` is added to the log of the mean, and ``exposure`` multiplies the mean. The other
    arguments are those of every model.
    """

    _name, _title = "NegativeBinomial", "Negative Binomial Regression Results"
    _loss_type = NegativeBinomialLoss


negativebinomial = formula_function(
    "negativebinomial",
    NegativeBinomial.from_formula,
    """Negative binomial regression (NB2); see `NegativeBinomial.fit`.

    Examples
    --------
    >>> articles = mmstats.datasets.load("articles")
    >>> mmstats.negativebinomial("articles ~ kids + mentor", articles).fit().params
    """,
)
