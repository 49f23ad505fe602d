"""How tests and paths show when they end a notebook's cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mmstats._report.grid import Cell, Grid, Page, statistic_cell, text_cell, value_cell
from mmstats._report.html import to_html

_Test = TypeVar("_Test")
_MOST_ROWS = 12


def frame_html(frame: pd.DataFrame, title: str, notes: Sequence[str] = ()) -> str:
    """A titled table, without its index if that has no name."""
    shown = frame.reset_index() if frame.index.name is not None else frame

    def cell(header: str, value: Any) -> Cell:
        if header == "p-value":
            return value_cell(value) if np.isnan(value) else Cell(f"{value:.3g}", numeric=True)
        return statistic_cell(value) if header.startswith("df") else value_cell(value)

    columns = [[cell(str(name), v) for v in values.tolist()] for name, values in shown.items()]
    align = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in shown.dtypes)
    grid = Grid([list(map(text_cell, shown))], [list(zip(*columns, strict=True))], align)
    return to_html(Page([grid], title, notes))


def path_html(frame: pd.DataFrame, title: str, notes: Sequence[str], best: int | None) -> str:
    """Evenly spaced fits of a path, and the chosen one."""
    rows = np.linspace(0, len(frame) - 1, _MOST_ROWS).round().astype(int)
    if best is not None:
        rows = np.append(rows, best)
        frame = frame.assign(**{" ": np.where(np.arange(len(frame)) == best, "chosen", "")})
    shown = frame.iloc[np.unique(rows)]
    thinned = [f"{len(shown)} of {len(frame)} fits are shown."] * (len(shown) < len(frame))
    return frame_html(shown, title, [*thinned, *notes])


def displayed(test: _Test) -> _Test:
    """One of statsmodels' test results, with HTML. It keeps its class, and still pickles."""
    vars(test)["_repr_html_"] = partial(_statsmodels_html, test)
    return test


def _statsmodels_html(test: Any) -> str:
    if hasattr(test, "table"):
        names = {"statistic": test.distribution, "pvalue": "p-value", "df_constraint": "df"}
        frame = test.table.rename(columns=names).rename_axis("term")
        return frame_html(frame, "Wald tests of the terms")
    if getattr(test, "effect", None) is not None:
        return _each_restriction(test)
    df = {"df": test.df_denom}
    if test.distribution == "F":
        df = {"df": test.df_num, "df_denom": test.df_denom}
    row = {test.distribution: float(np.squeeze(test.statistic)), **df}
    return frame_html(pd.DataFrame([row | {"p-value": float(test.pvalue)}]), "Wald test")


def _each_restriction(test: Any) -> str:
    low, high = np.reshape(test.conf_int(), (-1, 2)).T
    columns = {
        "coef": test.effect,
        "std err": test.sd,
        "z" if test.distribution == "norm" else "t": test.statistic,
        "p-value": test.pvalue,
        "[0.025": low,
        "0.975]": high,
    }
    index = pd.Index(test.c_names, name="restriction")
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
    return frame_html(frame, "Test of each restriction")
