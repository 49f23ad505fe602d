"""``fit_regularized`` and ``fit_path``, for every model."""

from mmstats._models.regularized.fitting import fit_path, fit_regularized

__all__ = ["fit_path", "fit_regularized"]
