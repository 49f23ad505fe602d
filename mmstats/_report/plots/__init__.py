"""Plots of results and paths. Matplotlib is imported when one is drawn."""

from mmstats._report.plots.estimates import coefs, quantiles
from mmstats._report.plots.fitted import fit, surface
from mmstats._report.plots.outliers import diagnostics, weights
from mmstats._report.plots.solver import convergence, cv, path

__all__ = [
    "coefs",
    "convergence",
    "cv",
    "diagnostics",
    "fit",
    "path",
    "quantiles",
    "surface",
    "weights",
]
