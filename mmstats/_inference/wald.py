"""Wald statistics, and the printable record of a test."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

import numpy as np

from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning


@dataclass(frozen=True)
class HypothesisTest:
    """A test. It prints, and unpacks as ``(statistic, pvalue, df)``.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of restrictions.
    name, null, distribution : str
        The test, its null hypothesis, and what the p-value was read from.
    """

    statistic: float
    pvalue: float
    df: int
    name: str
    null: str
    distribution: str

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, position: int) -> float:
        return tuple(self)[position]

    def __repr__(self) -> str:
        return (
            f"{self.name}\nH0: {self.null}\n"
            f"statistic = {self.statistic:.4f}, df = {self.df}, p-value = {self.pvalue:.4g} "
            f"({self.distribution})"
        )

    def _repr_html_(self) -> str:
        notes = repr(self).splitlines()[3:]  # what a subclass adds
        names = "statistic", "df", "p-value", "distribution"
        values = f"{self.statistic:.4f}", str(self.df), f"{self.pvalue:.4g}", self.distribution
        head, row = (
            "".join(f'<{tag} style="padding:0.15em 0.7em">{escape(cell)}</{tag}>' for cell in cells)
            for tag, cells in (("th", names), ("td", values))
        )
        return (
            '<div class="mmstats tex2jax_ignore mathjax_ignore">'
            f"<b>{escape(self.name)}</b><br>H<sub>0</sub>: {escape(self.null)}<table>"
            f"<thead><tr>{head}</tr></thead><tr>{row}</tr>"
            f"</table>{'<br>'.join(map(escape, notes))}</div>"
        )


def independent_rows(matrix: Array) -> int:
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return int(np.linalg.matrix_rank(scaled))


def wald_statistic(effect: Array, covariance: Array, rank: int) -> tuple[float, int]:
    """effectᵀ covariance⁻¹ effect and its degrees of freedom, at most ``rank``."""
    spread = np.sqrt(np.diagonal(covariance))
    if not np.all(spread > 0):
        raise ValueError(
            "This test is not defined: the restricted parameters have no standard errors. "
            "The notes under summary() say why."
        )
    values, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    used = values > 1e-13 * values[-1]
    used[: max(used.size - rank, 0)] = False
    df = int(used.sum())
    if df < rank:
        warn(
            f"The covariance can test only {df} of these {rank} restrictions together, as happens "
            "with fewer clusters or replicates than restrictions. The test is unreliable.",
            InferenceWarning,
        )
    return float(np.sum(((effect / spread) @ axes[:, used]) ** 2 / values[used])), df
