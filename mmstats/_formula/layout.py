"""Which columns the terms give, under Patsy's names and in Patsy's order."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from patsy import PatsyError, Treatment
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from mmstats._formula.limits import MAX_CATEGORICAL_INTERACTION, check_memory, too_wide
from mmstats._formula.parse import Formula, Key
from mmstats._formula.survey import Tally
from mmstats._formula.terms import Term
from mmstats._formula.variables import same_in_float32
from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError


class Contrast(NamedTuple):
    """A row for each level, and a suffix for the name of each column."""

    matrix: Array
    suffixes: Sequence[str]


@dataclass(frozen=True)
class Factor:
    """How a variable is coded: ``width`` numbers, or ``levels`` as dummies or by contrasts."""

    width: int = 1
    levels: tuple[Any, ...] | None = None
    reference: int = 0
    contrasts: tuple[Contrast, Contrast] | None = None  # reduced, then full rank

    @classmethod
    def of_labels(cls, name: str, tally: Tally, absorbed: str | None = None) -> Factor:
        levels, contrast = tally.used, tally.contrast
        if contrast is None or contrast is Treatment:
            return cls(levels=levels)
        if type(contrast) is Treatment:
            # Kept as one position, since Patsy's matrix has a cell for each pair of levels.
            return cls(levels=levels, reference=_reference(name, contrast.reference, tally))
        # Two square matrices of contrasts, then a design and Gram matrices that are no smaller.
        shape = int(tally.counts.sum()), len(levels)
        culprit = too_wide(name.strip("'\""), len(levels) - 1, absorbed)
        check_memory(6 * 8 * len(levels) ** 2, shape, culprit)
        try:
            coded = [code_contrast_matrix(full, list(levels), contrast) for full in (False, True)]
        except (PatsyError, AttributeError, TypeError, IndexError, ValueError) as error:
            raise FormulaError(
                f"Cannot code {name}: {error}. A contrast is Treatment('level'), Sum, Poly, "
                "Helmert, Diff or a matrix."
            ) from None
        reduced, full = (Contrast(np.asarray(c.matrix, float), c.column_suffixes) for c in coded)
        if len(reduced.matrix) != len(levels):
            raise DataError(
                f"The contrast matrix of {name} has {len(reduced.matrix)} rows, but "
                f"{len(levels)} levels are in use: {listed(levels)}."
            )
        return cls(levels=levels, contrasts=(reduced, full))


def _reference(name: str, level: Any, tally: Tally) -> int:
    used = tally.used
    if level is None:
        return 0
    if (known := level if level in used else same_in_float32(level, used)) in used:
        return used.index(known)
    if level not in tally.levels and isinstance(level, int) and -len(used) <= level < len(used):
        return level % len(used)
    raise FormulaError(
        f"The reference level {level!r} of {name} is in none of the rows used. "
        f"The levels are {listed(used, 10)}.{did_you_mean(level, used)}"
    )


class Part(NamedTuple):
    """A factor's share in a block; ``full`` if its coding also spans the intercept."""

    key: Key
    label: str
    factor: Factor
    full: bool = True

    @property
    def is_dummies(self) -> bool:
        return self.factor.levels is not None and self.factor.contrasts is None

    @property
    def width(self) -> int:
        if self.factor.contrasts is not None:
            return len(self.factor.contrasts[self.full].suffixes)
        if self.factor.levels is not None:
            return len(self.factor.levels) - (not self.full)
        return self.factor.width

    def names(self) -> list[str]:
        factor = self.factor
        if factor.contrasts is not None:
            return [self.label + suffix for suffix in factor.contrasts[self.full].suffixes]
        if factor.levels is None:
            numbered = [f"{self.label}[{j}]" for j in range(factor.width)]
            return [self.label] if factor.width == 1 else numbered
        texts = [level if isinstance(level, str) else repr(level) for level in factor.levels]
        if self.full:
            return [f"{self.label}[{text}]" for text in texts]
        return [f"{self.label}[T.{text}]" for j, text in enumerate(texts) if j != factor.reference]


class Block(NamedTuple):
    """Adjacent columns: every product of one column of each part, the first varying fastest."""

    term: str
    parts: tuple[Part, ...]
    start: int
    width: int

    def names(self) -> list[str]:
        choices = itertools.product(*(part.names() for part in reversed(self.parts)))
        return [":".join(reversed(choice)) or "Intercept" for choice in choices]


class Layout:
    """The blocks of a design. Names come on first use, so that a huge one can be refused first."""

    def __init__(
        self,
        formula: Formula,
        factors: Mapping[Key, Factor],
        absorb_intercept: bool,
        drop_cols: tuple[str, ...],
    ) -> None:
        self._drop_cols = drop_cols
        self.blocks: list[Block] = []
        self.width = 0
        terms = [()] * (formula.intercept or absorb_intercept) + list(formula.terms)
        coded = _coded(terms, formula, factors)
        if formula.endogenous:  # They come last, so that of collinear columns a control stays.
            coded.sort(key=lambda block: block[0] in formula.endogenous)
        for term, parts in coded:
            if term or not absorb_intercept:
                label = formula.label(term)
                width = math.prod(part.width for part in parts)
                self.blocks.append(Block(label or "Intercept", parts, self.width, width))
                self.width += width

    @functools.cached_property
    def filled(self) -> int:
        """Each row has at most this many non-zeros, as a set of dummies has one."""
        return sum(
            math.prod(part.width for part in block.parts if not part.is_dummies)
            for block in self.blocks
            if block.width
        )

    @functools.cached_property
    def _all_names(self) -> list[str]:
        names = [name for block in self.blocks for name in block.names()]
        if len(set(names)) < len(names):
            twice = next(a for a, b in itertools.pairwise(sorted(names)) if a == b)
            raise FormulaError(f"Two columns of the design would be named {twice!r}. Rename one.")
        return names

    @functools.cached_property
    def kept(self) -> list[int] | None:
        """The positions that ``drop_cols`` leaves; None if it is empty."""
        if not self._drop_cols:
            return None
        for name in self._drop_cols:
            if name not in self._all_names:
                raise FormulaError(
                    f"drop_cols has {name!r}, which is not a column of the design."
                    + did_you_mean(name, self._all_names)
                )
        return [j for j, name in enumerate(self._all_names) if name not in self._drop_cols]

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        names = self._all_names
        return tuple(names if self.kept is None else (names[j] for j in self.kept))

    @functools.cached_property
    def terms(self) -> dict[str, tuple[int, ...]]:
        position = {name: j for j, name in enumerate(self.columns)}
        terms: dict[str, tuple[int, ...]] = {}
        for block in self.blocks:
            names = self._all_names[block.start : block.start + block.width]
            if columns := tuple(position[name] for name in names if name in position):
                terms[block.term] = terms.get(block.term, ()) + columns
        return terms

    def only(self, labels: Collection[str]) -> Layout:
        """The layout of these terms alone, coded as they are beside the others."""
        other = Layout.__new__(Layout)
        other._drop_cols, other.blocks, other.width = (), [], 0
        for block in self.blocks:
            if block.term in labels:
                other.blocks.append(block._replace(start=other.width))
                other.width += block.width
        return other

    @property
    def intercept(self) -> int | None:
        has_one = bool(self.blocks) and not self.blocks[0].parts
        return 0 if has_one and "Intercept" not in self._drop_cols else None


def _coded(
    terms: list[Term], formula: Formula, factors: Mapping[Key, Factor]
) -> list[tuple[Term, tuple[Part, ...]]]:
    """Each term's blocks. As in Patsy, terms are grouped by their numeric factors."""
    parts = {
        key.name: Part(key, term.label, factors[key])
        for key, term in formula.predictors.items()
        if key.role == "factor"
    }
    numeric = {code for code, part in parts.items() if part.factor.levels is None}
    groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
    for term in terms:
        groups.setdefault(frozenset(numeric.intersection(term)), []).append(term)
        if len(set(term) - numeric) > MAX_CATEGORICAL_INTERACTION:
            raise FormulaError(
                f"An interaction has more than {MAX_CATEGORICAL_INTERACTION} categorical factors, "
                "the limit. Combine them into one column."
            )
    blocks = []
    for group in groups.values():
        spanned: set[Any] = set()
        for term in sorted(group, key=len):
            for coding in pick_contrasts_for_term(SimpleNamespace(factors=term), numeric, spanned):
                used = (code for code in term if code in numeric or code in coding)
                blocks.append(
                    (term, tuple(parts[c]._replace(full=coding.get(c, True)) for c in used))
                )
    return blocks


def layout_of(
    formula: Formula, factors: Mapping[Key, Factor], absorb: bool, drop_cols: tuple[str, ...]
) -> Layout:
    """The layout, from a cache if it has only numbers and so cannot depend on the rows."""
    own = {key: factor for key, factor in factors.items() if key.role == "factor"}
    if any(factor.levels is not None for factor in own.values()):
        return Layout(formula, own, absorb, drop_cols)
    widths = tuple((key, factor.width) for key, factor in own.items())
    return _numeric_layout(formula, widths, absorb, drop_cols)


@functools.lru_cache(maxsize=128)
def _numeric_layout(
    formula: Formula, widths: tuple[tuple[Key, int], ...], absorb: bool, drop_cols: tuple[str, ...]
) -> Layout:
    return Layout(formula, {key: Factor(width) for key, width in widths}, absorb, drop_cols)
