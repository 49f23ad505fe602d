"""Small real data sets for examples, with their sources and terms."""

from __future__ import annotations

import json
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from mmstats._messages import choose

__all__ = ["describe", "load", "names"]


class _Description(str):
    """Text that a prompt or a notebook shows as written, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def _folder() -> Path:
    """The wheel's copy of the data, or else the checkout's."""
    here = Path(__file__).resolve().parent
    return here / "data" if (here / "data").is_dir() else here.parents[1] / "datasets"


def _credits() -> dict[str, Any]:
    return dict(json.loads((_folder() / "credits.json").read_text(encoding="utf-8")))


def names() -> list[str]:
    """The names of the shipped data sets, in alphabetical order.

    Examples
    --------
    >>> mmstats.datasets.names()
    """
    return sorted(_credits())


def load(name: str) -> pd.DataFrame:
    """Read a shipped data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    pandas.DataFrame
        A fresh copy, with rows numbered from 0.

    Examples
    --------
    >>> mmstats.datasets.load("engel").head()
    """
    return pd.read_csv(_folder() / f"{choose('name', name, names())}.csv")


def describe(name: str) -> str:
    """Say what a data set holds, who made it, and on what terms it is distributed.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str

    Examples
    --------
    >>> mmstats.datasets.describe("engel")
    """
    name = choose("name", name, names())
    entry = _credits()[name]
    width = max(map(len, entry["columns"]))
    columns = [f"  {column:<{width}}  {meaning}" for column, meaning in entry["columns"].items()]
    headings = {"source": "Source", "copied_from": "Copied from", "terms": "Terms"}
    credit = [
        textwrap.fill(f"{heading}: {entry[key]}", 88, subsequent_indent="  ")
        for key, heading in headings.items()
    ]
    return _Description("\n".join([f"{name}: {entry['title']}", "", *columns, "", *credit]))
