"""Plots of results and paths. Matplotlib is imported when one is drawn."""

from mmstats._report.drawing.coefficients import coefs, side_by_side
from mmstats._report.drawing.comparisons import differences, overlap
from mmstats._report.drawing.estimates import quantiles
from mmstats._report.drawing.event import event
from mmstats._report.drawing.fitted import fit, surface
from mmstats._report.drawing.outliers import diagnostics, weights
from mmstats._report.drawing.solver import convergence, cv, path

__all__ = [
    "coefs",
    "convergence",
    "cv",
    "diagnostics",
    "differences",
    "event",
    "fit",
    "overlap",
    "path",
    "quantiles",
    "side_by_side",
    "surface",
    "weights",
]
