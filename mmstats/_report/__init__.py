"""Summaries, side-by-side tables and plots of fitted results."""

from mmstats._report.summary import Summary
from mmstats._report.table import Table, table

__all__ = ["Summary", "Table", "table"]
