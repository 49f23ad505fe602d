"""Logistic regression."""

from mmstats._losses.logistic import Logistic
from mmstats._models.base import formula_function
from mmstats._models.discrete import BinaryModel
from mmstats._results.discrete import LogitResults


class Logit(BinaryModel):
    """Logistic regression of a response that is 0 or 1, two labels, or a proportion.

    ``True``, or the second label, is the event. ``offset`` is added to the log odds. The other
    arguments are those of every model.
    """

    _name, _title = "Logit", "Logit Regression Results"
    _loss_type, _results_type = Logistic, LogitResults


logit = formula_function(
    "logit",
    Logit.from_formula,
    """Logistic regression; see `Logit.fit`. ``True``, or the second label, is the event.

    Examples
    --------
    >>> mroz = mmstats.datasets.load("mroz")
    >>> mmstats.logit("inlf ~ educ + age", mroz).fit().odds_ratios()
    """,
)
