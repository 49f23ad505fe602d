"""A design described as Patsy describes one, which statsmodels' helpers read terms from."""

from __future__ import annotations

import copy
import itertools
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from patsy import ContrastMatrix, DesignInfo, FactorInfo, SubtermInfo, Term

from mmstats._formula.layout import Block, Part
from mmstats._formula.parse import Key
from mmstats._linalg.matrix import dense
from mmstats._messages import Unavailable
from mmstats._typing import Array
from mmstats.errors import FormulaError


def coding(part: Part) -> Array:
    """A factor's columns, with a row for each of its levels."""
    if part.factor.contrasts is not None:
        return part.factor.contrasts[part.full].matrix
    dummies = np.eye(len(part.factor.levels or ()))
    return dummies if part.full else np.delete(dummies, part.factor.reference, axis=1)


@dataclass(frozen=True)
class _Variable:
    """What Patsy calls a factor. It is evaluated by the model's recipe, with what that learnt."""

    key: Key
    spec: Any = field(compare=False, repr=False)
    origin = None

    def name(self) -> str:
        return self.spec.formula.variables[self.key].label

    def eval(self, state: None, new: Any) -> Any:
        formula, levels = self.spec.formula, self.spec.factors[self.key].levels
        alone = replace(formula, variables={self.key: formula.variables[self.key]})
        spec = replace(self.spec, formula=alone)
        if spec.refusal:
            raise FormulaError(spec.refusal)
        frame = spec._read(spec._table(new))
        if levels is None:
            return frame.spread(frame[self.key].astype(float), np.nan)
        codes = frame.spread(frame[self.key].codes_in(levels, repr(self.name())), -1)
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))

    def info(self) -> FactorInfo:
        factor = self.spec.factors[self.key]
        if factor.levels is None:
            return FactorInfo(self, "numerical", None, num_columns=int(factor.width))
        return FactorInfo(self, "categorical", None, categories=factor.levels)


def _subterms(spec: Any, block: Block, wanted: set[str]) -> Iterator[SubtermInfo]:
    """The block whole, or else each of its wanted columns on its own."""
    variables = [_Variable(part.key, spec) for part in block.parts]
    codings = [None if part.factor.levels is None else coding(part) for part in block.parts]

    def subterm(choices: Any, width: int) -> SubtermInfo:
        matrices = {}
        for variable, part, matrix, at in zip(
            variables, block.parts, codings, choices, strict=True
        ):
            if matrix is not None:
                suffixes = [name.removeprefix(part.label) for name in part.names()]
                matrices[variable] = ContrastMatrix(matrix[:, at], suffixes[at])
        return SubtermInfo(variables, matrices, int(width))

    names = block.names()
    if names and wanted.issuperset(names):
        yield subterm([slice(None)] * len(variables), block.width)
        return
    columns = itertools.product(*(range(part.width) for part in reversed(block.parts)))
    for name, places in zip(names, columns, strict=True):
        if name not in wanted:
            continue
        if any(part.factor.levels is None and part.width > 1 for part in block.parts):
            raise Unavailable(f"Patsy cannot describe {block.term} with some columns left out.")
        yield subterm([slice(at, at + 1) for at in reversed(places)], 1)


class PatsyDesign(DesignInfo):
    """The ``columns`` of the design of a formula's recipe."""

    def __init__(self, spec: Any, columns: list[str]) -> None:
        self._spec, wanted = spec, set(columns)
        terms = {}
        for codes in ((), *spec.formula.terms):
            term = Term([_Variable(Key("factor", code), spec) for code in codes])
            terms[term.name()] = term
        codings: dict[Term, list[SubtermInfo]] = OrderedDict()
        for block in spec.layout.blocks:
            for subterm in _subterms(spec, block, wanted):
                codings.setdefault(terms[block.term], []).append(subterm)
        infos = {variable: variable.info() for term in codings for variable in term.factors}
        super().__init__(columns, infos, codings)

    def __reduce__(self) -> tuple[Any, ...]:
        return PatsyDesign, (self._spec, self.column_names)

    def __call__(self, new: Any) -> tuple[None, Array]:
        """marginaleffects calls a design that it can, and else fits splines anew to each grid."""
        places = {name: at for at, name in enumerate(self._spec.layout.columns)}
        return None, dense(self._spec.build(new).X)[:, [places[c] for c in self.column_names]]


class HelperNames:
    """What statsmodels' helpers look for on a result's ``model.data``."""

    columns: tuple[str, ...]
    index: pd.Index
    spec: Any
    # The columns that a fit kept, if not all; and why its terms' sums of squares would be wrong.
    _fitted: tuple[tuple[str, ...] | None, str | None] = None, None

    def as_fitted(self, kept: Array, refusal: str | None) -> Self:
        """These data as the model of one result shows them."""
        whole = len(kept) == len(self.columns)
        fitted = None if whole else tuple(self.columns[at] for at in kept), refusal
        if fitted == self._fitted:
            return self
        other = copy.copy(self)
        vars(other)["_fitted"] = fitted
        return other

    @property
    def row_labels(self) -> pd.Index:
        return self.index

    @property
    def model_spec(self) -> PatsyDesign:
        columns, refusal = self._fitted
        if refusal:
            raise ValueError(refusal)
        if not hasattr(self.spec, "formula"):
            raise Unavailable("Only a model with a formula has terms.")
        return PatsyDesign(self.spec, list(self.columns if columns is None else columns))

    design_info = model_spec  # Its name before statsmodels 0.15.
