"""Summaries, side-by-side tables and plots of fitted results."""

from importlib import import_module
from typing import Any

from mmstats._report.markup import Markup
from mmstats._report.summary import Summary
from mmstats._report.table import Table, table

__all__ = ["Markup", "Summary", "Table", "plots", "table"]


def plots() -> Any:
    """The module that draws, imported on first use."""
    return import_module("mmstats._report.drawing")
