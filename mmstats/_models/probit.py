"""Probit regression."""

from mmstats._losses.probit import ProbitLoss
from mmstats._models.base import formula_function
from mmstats._models.discrete import BinaryModel


class Probit(BinaryModel):
    """Probit regression of a response that is 0 or 1, two labels, or a proportion.

    ``True``, or the second label, is the event. ``offset`` is added to the latent index. The other
    arguments are those of every model.

    Notes
    -----
    Errors use the observed Hessian, as statsmodels' do; R's ``glm`` uses the expected one.
    """

    _name, _title = "Probit", "Probit Regression Results"
    _loss_type = ProbitLoss


probit = formula_function(
    "probit",
    Probit.from_formula,
    """Probit regression; see `Probit.fit`. ``True``, or the second label, is the event.

    Examples
    --------
    >>> mroz = mmstats.datasets.load("mroz")
    >>> mmstats.probit("inlf ~ educ + age", mroz).fit().get_margeff().summary()
    """,
)
