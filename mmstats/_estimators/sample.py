"""A model's data as the rows that solvers take, and the checks that every fit needs of them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mmstats._formula import ModelData
from mmstats._linalg.aliases import Aliases
from mmstats._linalg.design import Basis, Design, condition, is_safe
from mmstats._linalg.matrix import gram, is_sparse
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._losses.coupled import centred
from mmstats._messages import listed, warn
from mmstats._solvers.quantile import residual_scale
from mmstats._typing import Array
from mmstats.errors import CollinearityWarning, DataError


class Conditioned(NamedTuple):
    """A design of full rank, how it stands to the user's columns, and what was taken from y."""

    design: Design
    basis: Basis
    centre: float


class Sample:
    """The rows of ``data``, made ready for a kind of loss.

    ``equations`` labels its outputs if there are several. ``prepare`` stands in for the loss's
    own, and ``informative`` says which rows a loss that couples them depends on.
    """

    def __init__(
        self,
        data: ModelData,
        loss: type[Loss] | Loss,
        equations: tuple[Any, ...] = (),
        prepare: Callable[[Block], Block] | None = None,
        informative: Callable[[Block], Array] | None = None,
    ) -> None:
        self.data, self.equations, self.loss_type = data, equations, loss
        self._prepare, self._informative = prepare or loss.prepare, informative
        self.candidates = np.arange(len(data.columns))
        # What estimators have worked out from these rows, and need not again.
        self.known: dict[str, Any] = {}
        if (source := getattr(data, "source", None)) is not None:
            source.foresee(self._foresee)

    def _foresee(self) -> None:
        """What nearly every fit asks of the rows can share their first pass."""
        design = self._unchecked
        design.rows.foresee(
            lambda: design.gram,
            lambda: self.loss_type.of(design).intercepts(design),
        )

    def on_columns(self, candidates: Array) -> Sample:
        """The same rows, of which only some columns may have a coefficient."""
        other = copy.copy(self)
        other.candidates, other.known = candidates, {}
        for name in ("conditioned", "aliases"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def design(self) -> Design:
        """The user's own columns and response. The weights total the number of observations."""
        _check_response_varies(self._unchecked, self.data)
        return self._unchecked

    @cached_property
    def _unchecked(self) -> Design:
        data = self.data
        rows: Rows = getattr(data, "source", None) or MemoryRows(
            Block(data.X, data.y, extra=data.rows), self.loss_type.separable
        )
        nobs = float(rows.n_rows)
        if "weights" in data.rows or "freq_weights" in data.rows:
            nobs, mass = getattr(data, "masses", None) or rows.sum(_masses)
            factor = nobs / mass
            rows = rows.transformed(lambda block: replace(block, weights=_weights(block) * factor))
        return Design(rows.transformed(self._prepare), nobs)

    @property
    def nobs(self) -> float:
        return self.design.total_weight

    def _to_condition(self) -> tuple[Design, int | None]:
        """The columns whose rank is judged, and the intercept among them."""
        return self.design, self.data.intercept

    def _as_stored(self, rows: Rows) -> Rows | None:
        """The candidates' own values, where those whose rank is judged have been centred."""
        return None if self.loss_type.separable else rows

    @cached_property
    def conditioned(self) -> Conditioned:
        (design, intercept), columns = self._to_condition(), self.candidates
        rows = design.rows
        if not (columns.size or self.loss_type.sees_constant):
            return Conditioned(self.design, Basis(columns, np.eye(0), np.eye(0)), 0.0)
        _check_estimable(self.nobs, columns.size)
        if columns.size < rows.n_columns:
            rows = rows.transformed(lambda block: replace(block, X=block.X[:, columns]))
            intercept = None if intercept is None else int(np.searchsorted(columns, intercept))
        centre = _far_centre(rows) if self.loss_type.location and intercept is not None else 0.0
        if centre:
            rows = rows.transformed(lambda block: replace(block, y=block.y - centre))
        design = Design(rows, self.nobs)
        if not self.loss_type.separable:
            used = self._informative(rows.whole()) if self._informative else None
            design, intercept = _without_constants(design, used), None

        def single() -> list[int]:
            return np.flatnonzero(np.isin(columns, self.data.single_columns())).tolist()

        design, basis = condition(design, intercept, single, self._as_stored(rows))
        if basis.kept.size == 0:
            raise DataError("Nothing is left to estimate: every column is zero or redundant.")
        return Conditioned(design, replace(basis, kept=columns[basis.kept]), centre)

    @cached_property
    def aliases(self) -> Aliases | None:
        """How the dropped columns follow from the others, which new rows must obey."""
        (design, basis, _), columns, rows = self.conditioned, self.candidates, self.design.rows
        if basis.kept.size == columns.size:
            return None
        if columns.size < rows.n_columns:
            rows = rows.transformed(lambda block: replace(block, X=block.X[:, columns]))
        used = self._informative and self._informative(rows.whole())
        visible = attrgetter("X") if self.loss_type.separable else partial(centred, used=used)
        basis = replace(basis, kept=np.searchsorted(columns, basis.kept))
        return Aliases.of(rows, design, basis, visible).among(columns)

    @property
    def has_constant(self) -> bool:
        """Whether the columns span a constant, as a full set of dummies does."""
        design = self.conditioned.design
        return bool(abs(design.constant @ design.gram @ design.constant - 1) < 1e-9)

    def residual_scale(self, fitted: bool) -> float:
        """A robust scale of y, or of the residuals if the columns are few enough to be fitted."""
        return residual_scale(self.conditioned.design if fitted else self.design, fitted)

    def names(self, columns: Array) -> tuple[str, ...]:
        return tuple(self.data.columns[position] for position in columns)

    @property
    def dropped(self) -> tuple[str, ...]:
        return self.names(np.setdiff1d(self.candidates, self.conditioned.basis.kept))

    @property
    def _collinear_hint(self) -> str:
        return ""

    def notes(self) -> tuple[str, ...]:
        """Warn of the columns that were dropped, and say if the rest are nearly collinear."""
        basis, notes = self.conditioned.basis, []
        if basis.kept.size < self.candidates.size:
            others = "the absorbed effects or " * bool(self.data.absorbed) + "earlier columns"
            if "groups" in self.data.rows:
                others = "earlier columns, or as constant within every group"
            message = f"Dropped as collinear with {others}: {listed(self.dropped, 10)}."
            notes.append(warn(message + self._collinear_hint, CollinearityWarning))
        if basis.condition is not None and basis.condition > 1e4:
            notes.append(
                f"The columns are nearly collinear (condition number {basis.condition:.2g} after "
                "centring and scaling), so single coefficients are poorly determined."
            )
        return tuple(notes)


def _weights(block: Block) -> Array:
    return np.asarray(block.extra.get("weights", 1.0) * block.extra.get("freq_weights", 1.0))


def _masses(block: Block) -> tuple[float, float]:
    count = len(block) if block.counts is None else block.counts.sum()
    return float(count), float(_weights(block).sum())


def _check_estimable(nobs: float, n_columns: int) -> None:
    if n_columns == 0:
        raise DataError("The model has no columns. Add a predictor or an intercept.")
    if nobs < n_columns:
        raise DataError(
            f"There are fewer rows ({nobs:.0f}) than columns ({n_columns}), "
            "so the estimates are not determined. Use fit_regularized(), or drop some terms."
        )


def _far_centre(rows: Rows) -> float:
    """A central value of y if it lies so far from zero that residuals would lose digits."""
    y = rows.sample(100_000).y
    y = np.sort(y[:: max(y.size // 100, 1)])
    centre = float(y[y.size // 2])
    return centre if abs(centre) > 100 * (y[3 * y.size // 4] - y[y.size // 4]) > 0 else 0.0


def _check_response_varies(design: Design, data: ModelData) -> None:
    head = design.rows.sample(100_000).y[:100]
    if head.min() < head.max():
        return
    first = head[0]
    if not design.rows.sum(lambda block: np.count_nonzero(block.y != first)):
        value = data.classes[int(first)] if data.classes and first % 1 == 0 else f"{first:g}"
        raise DataError(
            f"The response {data.response_name!r} is constant: it is {value} in every row used, "
            "so there is nothing to explain."
        )


def _without_constants(design: Design, used: Array | None) -> Design:
    """The design of a loss that sees no constant: its columns centred in each stratum.

    Where that loses no digits only the metric is centred, and the columns need no copy.
    """
    rows = design.rows if used is None else design.rows.with_extra("informative", used)
    block = rows.whole()
    weights = block.weigh(np.ones(len(block)) if used is None else 1.0 * used)
    plain = "strata" not in block.extra and not is_sparse(block.X)
    if plain and np.count_nonzero(weights) >= 0.9 * len(block):
        mean, other = weights @ block.X / weights.sum(), Design(rows, design.total_weight)
        parts = MemoryRows(replace(block, weights=weights))
        total = parts.sum(lambda part: gram(part.X - mean, part.weights), 2 * mean.size)
        other.gram, other.constant = total / design.total_weight, np.zeros(mean.size)
        # A replicate that loses a rare level is told by its centred columns.
        if (
            np.all(mean**2 < 10 * np.diagonal(other.gram))
            and is_safe(other)
            and not other.is_uneven
        ):
            return other
    rows = rows.transformed(lambda block: replace(block, X=centred(block, used)))
    return Design(rows, design.total_weight)
