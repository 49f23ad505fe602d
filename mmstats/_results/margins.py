"""``get_margeff()``: where effects are taken, and of what."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.instruments.control_function import ControlFit
from mmstats._inference.margins import Effects, Means, Move, logarithmic
from mmstats._linalg.matrix import dense, is_sparse
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._linalg.selection import median_over
from mmstats._losses.links import IDENTITY
from mmstats._messages import choose, did_you_mean, quietly
from mmstats._results.fitted import Fitted
from mmstats._results.marginal_effects import MarginalEffects
from mmstats._results.variable_margins import variable_effects
from mmstats._typing import Array

# A central difference that moves the predictor this far is right to nine digits.
_STEP = 1e-4


def get_margeff(
    result: Fitted, at: str, method: str, atexog: Any, dummy: bool, count: bool, by: str
) -> MarginalEffects:
    at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
    method = choose("method", method, ("dydx", "eydx", "dyex", "eyex"))
    result._check_margins(method, atexog)
    rows, notes = result._margin_rows(at, atexog)
    # A control function shifts the response of a linear model, and none of its effects.
    if (controlled := isinstance(result._fit, ControlFit)) and result._link is IDENTITY:
        rows, controlled = result._plain_rows, False
    if "exposure" in result._record.data.rows:
        rows = rows.transformed(lambda block: replace(block, offset=block.extra.get("offset")))
        notes.append("Effects are on the rate for each unit of exposure.")

    def take(rows: Rows, means: Means = result._means) -> Any:
        link = partial(logarithmic, means) if method.startswith("ey") else means
        effects = Effects(link, np.atleast_2d(result._coefs))
        return _taken(result, effects, at, method, atexog, dummy, count, by, rows)

    names, means, gradients, more = take(rows)
    with quietly():
        others = {
            each.position: np.real((take(rows, each.high)[1] - take(rows, each.low)[1]) / each.span)
            for each in (result._means_around if gradients is not None else ())
        }
    linear = result._link is IDENTITY and method == "dydx"
    apart = None
    if controlled and gradients is not None:
        if atexog is not None and not isinstance(atexog, Mapping):
            raise ValueError("With a control function, atexog is a dict: rows need their controls.")
        with quietly():
            along, apart = _through_controls(result, rows, lambda moved: take(moved)[1])
        others = {at: rates + others.get(at, 0.0) for at, rates in enumerate(along)}
    elif result._record.data.absorbed and gradients is not None and not linear:
        if atexog is not None and not isinstance(atexog, Mapping):
            raise ValueError("With absorbed effects, atexog is a dict: rows need their effects.")
        with quietly():
            gradients = gradients + _through_effects(result, rows, lambda moved: take(moved)[1])
        notes.append(
            "The absorbed effects are those of the rows used. The errors count how they move with "
            "the slopes, but not their own noise."
        )
    notes += more
    return MarginalEffects(result, names, at, method, means, gradients, (*notes,), others, apart)


def _rate(means: Callable[[Rows], Array], block: Block, move: Array, unit: float = 1.0) -> Array:
    """The derivative of the effects along a move of the rows' offsets."""
    step, offset = _STEP * unit / (np.abs(move).max() or 1.0), cast(Array, block.offset)
    high, low = (
        means(MemoryRows(replace(block, offset=offset + sign * step * move))) for sign in (1, -1)
    )
    return (high - low) / (2 * step)


def _through_controls(
    result: Fitted, rows: Rows, means: Callable[[Rows], Array]
) -> tuple[Array, Array]:
    """The rates of the effects along both kinds of `ControlFit.offset_errors`."""
    fit, block = cast(ControlFit, result._fit), rows.whole()
    unreported = any(each.position >= fit.estimates.size for each in result._means_around)
    unit = fit.objective.loss.predictor_unit(fit.aux)
    along, apart = (
        np.array([_rate(means, block, move, unit) for move in moves])
        for moves in fit.offset_errors(result._record.errors, unreported)
    )
    return along, apart


def _through_effects(result: Fitted, rows: Rows, means: Callable[[Rows], Array]) -> Array:
    """The part of the gradients that comes of the absorbed effects following the slopes."""
    fit, block, outputs = result._fit, rows.whole(), np.atleast_2d(result._coefs).shape[0]
    within = fit.objective.design.rows.whole().X @ fit.sample.conditioned.basis.from_columns
    found = []
    for column, left in zip(fit.sample.conditioned.basis.kept, within.T, strict=True):
        found.append(_rate(means, block, left - _column(column, block)))
    gradients = np.zeros((*found[0].shape, outputs, block.X.shape[1]))
    own = np.stack(found, axis=-1)[:, :, None] * np.eye(outputs)[:, :, None]
    gradients[..., fit.sample.conditioned.basis.kept] = own
    return gradients


def _taken(
    result: Fitted,
    effects: Effects,
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    count: bool,
    by: str,
    rows: Rows,
) -> tuple[list[str], Array, Array | None, list[str]]:
    """The labels, the effects, their gradients unless they are each row's, and notes."""
    notes = []
    if choose("by", by, ("column", "variable")) == "variable":
        if result._record.curves:
            raise ValueError('Beside shape terms, marginal effects are by="column" only.')
        if count or at in ("zero", "all"):
            raise ValueError(
                'With by="variable", at is "overall", "mean" or "median", without count.'
            )
        return variable_effects(result, effects, rows.whole(), at, method, atexog)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(f'A discrete change has no {method!r}: use "dydx" or "eydx".')

    moments = rows.sum(_moments) / result.nobs
    moves = _moves(result, moments, method.endswith("ex"), dummy, count)
    if not moves:
        raise ValueError("There are no marginal effects: the model has no predictors.")
    effects, names = (
        replace(effects, moves=moves),
        [result._record.data.columns[m.column] for m in moves],
    )
    rows = _rows_at(result, rows, at, atexog)
    if at == "all":
        return names, effects.by_row(rows.whole()), None, []
    width = len(result._outcomes) * len(effects.coefs) or 1
    weight = rows.sum(Block.total_weight)
    means, gradients = (total / weight for total in rows.sum(effects.of_columns, width))
    if result._record.data.formula and any(
        len(c) > 1 or ":" in t or "(" in t for t, c in result._record.data.terms.items()
    ):
        notes.append(
            'Each column moves alone, as in statsmodels. by="variable" moves all the columns of a '
            "variable together, and compares each level of a factor with the first."
        )
    return names, means, gradients, notes


def _moments(block: Block) -> Array:
    """For each column, the totals of x², of x not being 0 or 1, and of x not being a count."""
    X, weights = block.X, block.weigh(np.ones(len(block)))
    values = X.data if is_sparse(X) else X
    tests = values**2, (values != 0) & (values != 1), (values < 0) | (values != np.floor(values))
    if is_sparse(X):
        return np.array(
            [weights @ type(X)((1.0 * each, X.indices, X.indptr), X.shape) for each in tests]
        )
    return np.array([weights @ each for each in tests])


def _moves(
    result: Fitted, moments: Array, relative: bool, dummy: bool, count: bool
) -> tuple[Move, ...]:
    squares, not_binary, not_count = moments
    largest, moves = np.abs(np.atleast_2d(result._coefs)).max(axis=0), []
    for column in result._record.kept:
        if column == result._record.data.intercept:
            continue
        if dummy and not not_binary[column]:
            moves.append(Move(column, None))
        elif count and not_binary[column] and not not_count[column]:
            moves.append(Move(column, 1.0))
        else:
            moves.append(
                Move(column, _STEP / max(largest[column], squares[column] ** -0.5), relative)
            )
    return tuple(moves)


def _rows_at(result: Fitted, rows: Rows, at: str, atexog: Any) -> Rows:
    """The rows over which effects are averaged: one, unless ``at`` is "overall" or "all"."""
    columns = result._record.data.columns
    if isinstance(atexog, Mapping):
        fixed = {_position(key, columns): float(value) for key, value in atexog.items()}
        rows = rows.transformed(partial(_with_values, fixed))
    elif atexog is not None:
        X = result._widened(np.atleast_2d(np.asarray(atexog, dtype=float)))
        if X.ndim != 2 or X.shape[1] != len(columns):
            raise ValueError(f"atexog must be a dict, or rows of all {len(columns)} columns.")
        rows = MemoryRows(Block(X, np.zeros(len(X))))
    if at in ("overall", "all"):
        return rows
    width = len(columns)
    row = rows.sum(_totals) / rows.sum(Block.total_weight)
    if at == "median":
        row[:width] = [median_over(rows, partial(_column, j)) for j in range(len(columns))]
    elif at == "zero":
        row[:width] = np.arange(len(columns)) == result._record.data.intercept
    return MemoryRows(Block(row[None, :width], np.zeros(1), offset=row[width:, None]))


def _position(key: Any, columns: tuple[str, ...]) -> int:
    if key in columns:
        return columns.index(key)
    if isinstance(key, int | np.integer) and -len(columns) <= key < len(columns):
        return int(key)
    raise ValueError(f"atexog names {key!r}, which is not a column." + did_you_mean(key, columns))


def _with_values(fixed: dict[int, float], block: Block) -> Block:
    X = np.array(dense(block.X))
    X[:, list(fixed)] = list(fixed.values())
    return replace(block, X=X)


def _column(position: int, block: Block) -> Array:
    return dense(block.X[:, [position]]).ravel()


def _totals(block: Block) -> Array:
    """Of each column, and last of each offset."""
    weights = block.weigh(np.ones(len(block)))
    return np.append(weights @ block.X, 0.0 if block.offset is None else block.offset @ weights)
