"""Negative binomial regression."""

from mmstats._losses.negative_binomial import NegativeBinomialLoss
from mmstats._models.base import formula_function
from mmstats._models.discrete import CountModel


class NegativeBinomial(CountModel):
    """Regression of a count whose variance is μ + αμ² (NB2). ``alpha`` is the last of ``params``.

    ``offset`` is added to the log of the mean, and ``exposure`` multiplies the mean. The other
    arguments are those of every model.

    Notes
    -----
    The coefficients and log α are estimated together. Where the counts vary no more than Poisson's,
    α is zero and has no error, and the summary says so. A penalty never acts on α. A constraint can
    compare it with a positive number alone, and not beside shape terms.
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
