"""Dask data: formulas over partitions, and a source of rows for the solvers that memory uses."""

from mmstats._dask.arrays import from_arrays
from mmstats._dask.formula import from_formula
from mmstats._dask.partitions import map_frame

__all__ = ["from_arrays", "from_formula", "map_frame"]
