"""Fits of any model whose formula has shape terms."""

from mmstats._models.shaped.fitting import fit_shaped

__all__ = ["fit_shaped"]
