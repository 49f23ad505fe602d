"""Poisson regression."""

from mmstats._losses.poisson import PoissonLoss
from mmstats._models.base import formula_function
from mmstats._models.discrete import CountModel


class Poisson(CountModel):
    """Poisson regression of a count, or of any response that is not negative.

    ``offset`` is added to the log of the mean, and ``exposure`` multiplies the mean. The other
    arguments are those of every model.

    Notes
    -----
    The result's ``dispersion`` is Pearson's ratio of variance to mean, and the summary has a note
    when it passes 1.5. Without an exposure, ``predict`` gives the rate for one unit.
    ``fittedvalues`` is x′β alone, as in statsmodels.
    """

    _name, _title = "Poisson", "Poisson Regression Results"
    _loss_type = PoissonLoss


poisson = formula_function(
    "poisson",
    Poisson.from_formula,
    """Poisson regression; see `Poisson.fit`.

    Examples
    --------
    >>> ships = mmstats.datasets.load("ships")
    >>> mmstats.poisson("incidents ~ type", ships, exposure="service").fit().rate_ratios()
    """,
)
