"""The recipe that turns new rows into a design. It seldom needs the fitted rows."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.absorbed import formula_terms, with_gaps
from mmstats._formula.data import DesignSpec, ModelData, NewRows, ShapeTerm
from mmstats._formula.frame import ModelFrame
from mmstats._formula.instruments import Instruments
from mmstats._formula.layout import Factor, Layout, layout_of
from mmstats._formula.matrix import check_size, design_matrix
from mmstats._formula.other_rows import FittedRows
from mmstats._formula.parse import Formula, Key
from mmstats._formula.reader import add_terms, drop_inherited_missing
from mmstats._formula.scope import Kind, Scope
from mmstats._formula.table import Table
from mmstats._messages import did_you_mean
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError, FormulaError


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaSpec(DesignSpec):
    formula: Formula
    scope: Scope
    factors: dict[Key, Factor]
    shape_options: tuple[dict[str, Any], ...] = ()
    absorb_intercept: bool = False
    drop_cols: tuple[str, ...] = ()
    # Why a recipe read from a file may not be evaluated, if it may not.
    refusal: str | None = field(default=None, repr=False)
    instruments_refusal: str | None = field(default=None, repr=False)
    fitted: FittedRows = field(default_factory=FittedRows, repr=False)

    @functools.cached_property
    def layout(self) -> Layout:
        return layout_of(self.formula, self.factors, self.absorb_intercept, self.drop_cols)

    @property
    def predictor_columns(self) -> list[str]:
        """The data's columns that the right-hand side uses."""
        used = (name for term in self.formula.predictors.values() for name in term.names)
        return [name for name in dict.fromkeys(used) if name in self.scope.columns]

    def first_stage(self, column: str) -> FormulaSpec:
        """The recipe of the design on which an endogenous column is regressed."""
        formula = self.formula.first_stage(column)
        factors = {key: self.factors[key] for key in formula.predictors}
        stage = replace(self, formula=formula, factors=factors, drop_cols=())
        return replace(
            stage,
            response="numeric",
            classes=None,
            row_columns={k: v for k, v in self.row_columns.items() if k.endswith("weights")},
            drop_cols=tuple(name for name in self.drop_cols if name in stage.layout.columns),
            refusal=self.instruments_refusal,
            instruments_refusal=None,
        )

    def instruments(self, frame: ModelFrame) -> Instruments | None:
        formula = self.formula
        if not formula.instruments:
            return None
        layout = self.first_stage("_").layout.only(set(map(formula.label, formula.instruments)))
        check_size(layout, frame.n_rows)
        own = (self.layout.terms.get(formula.label(term), ()) for term in formula.endogenous)
        endogenous = tuple(sorted(at for columns in own for at in columns))
        # A factor with one level has no columns, and is refused as any constant is.
        terms = dict.fromkeys(map(formula.label, formula.instruments), ()) | layout.terms
        found = Instruments(endogenous, layout.columns, terms, design_matrix(layout, frame))
        return found.counted(self.layout.columns)

    def primary_columns(self, n_columns: int) -> list[int]:
        """Leaves out factors, interactions, x**2 beside x, and all but one column of a basis."""
        parts = [block.parts[0] for block in self.layout.blocks if len(block.parts) == 1]
        terms = [self.formula.variables[p.key] for p in parts if p.factor.levels is None]
        columns: list[int] = []
        seen: set[str] = set()
        for term in sorted(terms, key=lambda term: term.column is None):
            used = {name for name in term.names if name in self.scope.columns} or {term.code}
            if new := used - seen:
                count = None if term.column else len(new)
                columns += self.layout.terms.get(term.label, ())[:count]
                seen |= new
        return sorted(columns)

    def variables(self, data: ModelData) -> pd.DataFrame:
        columns = {name: data.table.column(name) for name in self.scope.columns}
        arrays = {name: column.array for name, column in columns.items() if column.ndim == 1}
        return pd.DataFrame(arrays, index=data.index)

    def build(self, new: Any) -> NewRows:
        if self.refusal:
            raise FormulaError(self.refusal)
        frame = self._read(self._table(new))
        check_size(self.layout, 0, rows_held=frame.n_rows)
        matrix = _with_gaps(design_matrix(self.layout, frame), frame)
        shapes = self.shapes(frame, gaps=True)
        absorbed = with_gaps(formula_terms(self.formula.absorbed, frame), frame)
        return NewRows(matrix, frame.table.index, shapes, frame.table, self.row_levels, absorbed)

    def _table(self, new: Any) -> Table:
        needed = self.predictor_columns
        if isinstance(new, pd.Series):
            is_column = len(needed) == 1 and needed[0] not in new.index
            new = new.to_frame(needed[0]) if is_column else new.to_frame().T
        elif isinstance(new, list) and new and isinstance(new[0], Mapping):
            new = pd.DataFrame(new)
        elif isinstance(new, list | tuple) or (isinstance(new, np.ndarray) and not new.dtype.names):
            raise DataError(
                "A model with a formula predicts from named columns: pass a DataFrame or a dict "
                f"with {', '.join(map(repr, needed[:8]))}."
            )
        table = Table.of(new)
        for name in needed:
            if name not in table:
                raise DataError(
                    f"The new data have no column {name!r}, which the formula uses."
                    + did_you_mean(name, set(table.names) - set(needed))
                )
        return table

    def _read(self, table: Table) -> ModelFrame:
        terms = self.formula.predictors
        for term in terms.values():
            if term.column is not None and term.column not in self.scope.columns:
                return self._with_column(term.column, table)._read(table)
            if "Q" not in term.functions and self.scope.columns.keys().isdisjoint(term.names):
                raise DataError(
                    f"The term {term.label} uses no column of the data, so it has no value for "
                    "new rows. Write the formula with the names of columns alone."
                )
        kinds: dict[Key, Kind] = {
            key: "numeric" if self.factors[key].levels is None else "labels" for key in terms
        }
        kinds |= {key: "identifiers" for key in terms if key.role == "absorbed"}
        frame = ModelFrame(table)
        drop_inherited_missing(frame, self.scope, terms)
        apart = [k for k, t in terms.items() if len(table) and self.fitted.depends(self.scope, t)]
        for key in apart:
            value = self.fitted.variable(self.scope, terms[key], table, kinds[key], frame.usable)
            frame.add({key: value}, {key: repr(terms[key].label)})
        add_terms(frame, self.scope, {k: t for k, t in terms.items() if k not in apart}, kinds)
        frame.close()
        for key, variable in frame.variables.items() if frame.n_rows else ():
            expected = self.factors[key].width
            if isinstance(variable, np.ndarray) and variable[0].size != expected:
                raise DataError(f"{frame.names[key]} must have {expected} columns, as in the fit.")
        return frame

    def _with_column(self, name: str, table: Table) -> FormulaSpec:
        """This recipe with a column of the new data in place of one of the caller's arrays."""
        if name not in table:
            raise DataError(
                f"The formula took {name!r} from your variables, not from the data. "
                "To predict, give the new data a column of that name."
            )
        scope = replace(self.scope, columns={**self.scope.columns, name: None})
        return replace(self, scope=scope)

    def shapes(self, frame: ModelFrame, gaps: bool = False) -> tuple[ShapeTerm, ...]:
        """The shape terms on the frame's kept rows, or with ``gaps`` on all its rows."""

        def placed(values: Array, filler: float) -> Array:
            return frame.spread(values, filler) if gaps else values

        shapes = []
        for call, options in zip(self.formula.shapes, self.shape_options, strict=True):
            columns = (frame[Key("shape", term.code)].astype(float) for term in call.arguments)
            values = tuple(placed(column, np.nan) for column in columns)
            by: dict[str, Any] = {}
            if call.by is not None:
                key = Key("by", call.by.code)
                levels = self.factors[key].levels
                codes = placed(frame[key].codes_in(levels, repr(call.by.label)), -1)
                by = {"by": call.by.label, "by_codes": codes, "by_levels": levels}
            names = tuple(term.column or term.label for term in call.arguments)
            shapes.append(ShapeTerm(call.kind, call.label, names, values, **by, **options))
        return tuple(shapes)


def _with_gaps(matrix: Matrix, frame: ModelFrame) -> Matrix:
    """The design of the kept rows among all the rows, the others NaN."""
    if isinstance(matrix, np.ndarray) or frame.usable is None:
        return frame.spread(matrix, np.nan)
    from scipy.sparse import csr_array, vstack

    gap = csr_array(np.full((1, matrix.shape[1]), np.nan))
    rows = np.where(frame.usable, np.cumsum(frame.usable) - 1, frame.n_rows)
    return csr_array(vstack([matrix, gap], format="csr"))[rows]
