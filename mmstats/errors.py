"""The errors that mmstats raises and the warnings that it gives."""

__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DegenerateFitWarning",
    "FormulaError",
    "InferenceWarning",
    "MMStatsWarning",
    "SeparationWarning",
]


class DataError(ValueError):
    """The data cannot be fitted as given."""


class FormulaError(ValueError):
    """The formula cannot be read or evaluated."""


class MMStatsWarning(UserWarning):
    """The base of every warning that mmstats gives."""


class ConvergenceWarning(MMStatsWarning):
    """The solver stopped before its certificate met the tolerance."""


class CollinearityWarning(MMStatsWarning):
    """Columns that earlier columns determine were dropped."""


class SeparationWarning(MMStatsWarning):
    """The predictors determine the outcome, so no finite estimate exists."""


class DegenerateFitWarning(MMStatsWarning):
    """So many residuals are zero that the residual scale collapses."""


class InferenceWarning(MMStatsWarning):
    """Standard errors, intervals or tests are unreliable or undefined."""


class DataWarning(MMStatsWarning):
    """The data were used, but look like a mistake."""
