"""From a formula's shape terms to curves: terms on one variable combine, or contradict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmstats._formula import ShapeTerm
from mmstats._record.schema import FittedCurve
from mmstats._solvers.shaped.curve import CurveTable, Shape
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError

_SLOPES = {"increasing": 1, "decreasing": -1}
_BENDS = {"convex": 1, "concave": -1}
_CONTRADICTIONS = {
    ("decreasing", "increasing"): "only a constant is both",
    ("concave", "convex"): "only a straight line is both, and that is a linear term",
    ("convex", "unimodal"): "a convex curve has no peak",
    ("tv", "tv"): "a curve takes one total-variation penalty",
}
_MOST_CELLS_TO_A_ROW = 10


@dataclass(frozen=True)
class CurveTerms:
    """The shape terms that describe one curve. The one at ``position`` gives it its rows."""

    label: str
    position: int
    shape: Shape
    cross_validated: bool

    def fitted(
        self, lead: ShapeTerm, table: CurveTable, df: int, alpha: float, tried: Array | None = None
    ) -> FittedCurve:
        weight = None if self.shape.tv_order is None else float(alpha)
        names = lead.variables, lead.by, lead.by_levels
        return FittedCurve(self.label, self.position, *names, table, int(df), weight, tried)


def read_curves(terms: Sequence[ShapeTerm]) -> list[CurveTerms]:
    together: dict[tuple[str, str | None], list[int]] = {}
    for position, term in enumerate(terms):
        across = term.variables[1] if len(term.variables) == 2 else term.by
        together.setdefault((term.variables[0], across), []).append(position)
    return [_combined(terms, positions) for positions in together.values()]


def _combined(terms: Sequence[ShapeTerm], positions: list[int]) -> CurveTerms:
    own = [terms[position] for position in positions]
    _check_compatible(own)
    position = max(positions, key=lambda each: len(terms[each].variables))
    lead, kinds = terms[position], {term.kind for term in own}
    x, groups = lead.places
    grid = len(lead.variables) == 2
    if np.ptp(x) == 0 and not grid:
        raise DataError(
            f"{lead.label}: {lead.variables[0]!r} is {x[0]:g} in every row used, so it has no "
            "shape. Remove the term."
        )
    slope = sum(_SLOPES.get(kind, 0) for kind in kinds)
    bend = sum(_BENDS.get(kind, 0) for kind in kinds)
    tv = next((term for term in own if term.kind == "tv"), None)
    if grid:
        _check_grid(lead, own)
    shape = Shape(
        x,
        groups,
        slope,
        bend,
        # A monotone or concave curve is unimodal already.
        unimodal="unimodal" in kinds and not slope and not bend,
        tv_order=None if tv is None else tv.order,
        alpha=0.0 if tv is None else tv.alpha or 0.0,
        grid=grid,
    )
    label = " + ".join(term.label for term in own)
    return CurveTerms(label, position, shape, tv is not None and tv.alpha is None)


def _check_compatible(terms: list[ShapeTerm]) -> None:
    for at, first in enumerate(terms):
        for second in terms[at + 1 :]:
            low, high = sorted((first.kind, second.kind))
            if reason := _CONTRADICTIONS.get((low, high)):
                raise FormulaError(
                    f"The shapes {first.label} and {second.label} contradict each other: {reason}. "
                    "Keep one of them."
                )


def _check_grid(lead: ShapeTerm, terms: list[ShapeTerm]) -> None:
    for term in terms:
        if term.kind in _BENDS or term.order:
            raise FormulaError(
                f"{term.label}: a grid takes total variation of order 0, and columns that are "
                "increasing, decreasing or unimodal."
            )
    height, width = (np.unique(values).size for values in lead.values)
    if height * width > max(_MOST_CELLS_TO_A_ROW * lead.values[0].size, 2500):
        raise DataError(
            f"{lead.label}: the rows do not lie on a grid. {lead.variables[0]!r} has {height:,} "
            f"distinct values and {lead.variables[1]!r} has {width:,}, for {lead.values[0].size:,} "
            "rows. Round both to coarser steps."
        )
