"""Marginal effects of the data's variables, through every term of the formula that uses them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmstats._formula.arithmetic import single_type
from mmstats._formula.expression import Expression
from mmstats._formula.other_rows import is_lag, refusal
from mmstats._formula.spec import FormulaSpec
from mmstats._formula.table import Table
from mmstats._inference.margins import Effects
from mmstats._linalg.matrix import scale_rows
from mmstats._linalg.order import median
from mmstats._linalg.rows import Block
from mmstats._messages import did_you_mean, listed, warn
from mmstats._results.fitted import Fitted
from mmstats._typing import Array, Matrix
from mmstats.errors import InferenceWarning

_CHUNK = 1 << 15
_MOST_LEVELS = 1000
_STEP = 1e-5


class _Comparison(NamedTuple):
    """Two values of a variable for each row, and what multiplies the change between them."""

    label: str
    variable: str
    low: Any
    high: Any
    factor: Array


def variable_effects(
    result: Fitted, effects: Effects, block: Block, at: str, method: str, atexog: Any
) -> tuple[list[str], Array, Array, list[str]]:
    """The labels, mean effects, their gradients, and notes."""
    spec = result._record.data.spec
    if not isinstance(spec, FormulaSpec):
        raise ValueError('by="variable" needs a model made from a formula.')
    for term in spec.formula.predictors.values():
        if is_lag(term) and spec.fitted.depends(spec.scope, term):
            raise refusal(term)
    frame, levels, skipped, notes = _classified(spec, result._record.data.variables())
    observed = frame
    if at != "overall":
        centre = median if at == "median" else lambda x, w: np.average(x, weights=w)
        continuous = [name for name in frame.columns if name not in levels and name not in skipped]
        frame = frame.assign(**{n: centre(frame[n].to_numpy(), block.weights) for n in continuous})
    frame = frame.assign(**_fixed_values(atexog, frame))
    labels, means, gradients = [], [], []
    for each in _comparisons(observed, frame, levels, skipped, method.endswith("ex")):
        pairs = _designs(result, frame, block, each)
        if at != "overall":
            pairs = iter([_averaged(pairs, each.factor[0])])
        total, gradient = map(sum, zip(*(effects.between(*pair) for pair in pairs), strict=True))
        weight = result.nobs if at == "overall" else 1.0
        labels.append(each.label)
        means.append(total / weight)
        gradients.append(gradient / weight)
    if not labels:
        problem = "There are no marginal effects: no variable of the data can be moved."
        raise ValueError(" ".join([problem, *notes]))
    notes = [warn(note, InferenceWarning) for note in notes]
    terms = [term for key, term in spec.formula.predictors.items() if key.role != "absorbed"]
    if skipped := [name for name in skipped if any(name in term.names for term in terms)]:
        notes.append(f"No effect is given for {listed(skipped)}: not a factor, nor used smoothly.")
    return labels, np.array(means), np.array(gradients), notes


def _classified(
    spec: FormulaSpec, data: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, list[Any]], list[str], list[str]]:
    """The predictors, the discrete ones' levels, those with no effect to take, and their steps."""
    frame, levels, skipped, steps = data[spec.predictor_columns].copy(), {}, [], []
    for name in spec.predictor_columns:
        uses = [key for key, term in spec.formula.predictors.items() if name in term.names]
        if any(key.role in ("absorbed", "slope") for key in uses):
            skipped.append(name)
            continue
        coded = [spec.factors[key].levels is not None for key in uses]
        column = frame[name]
        distinct = column.drop_duplicates().sort_values().tolist()
        numbers = pd.to_numeric(column, errors="coerce") if column.dtype == object else column
        numeric = pd.api.types.is_numeric_dtype(numbers) and not numbers.isna().any()
        named = any(len(spec.factors[key].levels or ()) == len(distinct) for key in uses)
        if named or (numeric and set(distinct) == {0, 1}):
            levels[name] = distinct
        elif numeric and not any(coded):
            values = numbers.to_numpy(float)
            terms = (spec.formula.predictors[key] for key in uses)
            if step := next((t for t in terms if _steps(spec, t, frame, name, values)), None):
                skipped.append(name)
                steps.append(
                    f"{step.label} is a step in {name!r}, which therefore has no derivative. For "
                    'the change across a step from 0 to 1, use by="column" with dummy=True.'
                )
            else:
                frame[name] = values
        elif not numeric and len(distinct) <= _MOST_LEVELS:
            levels[name] = distinct
        else:
            skipped.append(name)
    return frame, levels, skipped, steps


def _steps(
    spec: FormulaSpec, term: Expression, frame: pd.DataFrame, name: str, values: Array
) -> bool:
    """Whether the term is flat around all the values of a variable, or jumps at one of them."""
    if term.column or spec.refusal or spec.fitted.depends(spec.scope, term):
        return False

    def at(moved: Array) -> Array:
        table = Table.of(frame[spec.scope.columns_of(term)].assign(**{name: moved}))
        with np.errstate(all="ignore"):
            return np.asarray(spec.scope.variable(term, table, "numeric"), float)

    here = at(values)
    near, far = (
        sum(np.abs(at(side) - here) for side in _around(values, values, share))
        for share in (_STEP, 16 * _STEP)
    )
    # Over a sixteenth of the distance a slope changes a sixteenth as much, and a jump as much.
    jumps = (near > 0.6 * far) & (near > 1e-9 * np.abs(here).max())
    return bool(jumps.any() or (not np.any(near) and np.ptp(values) and np.ptp(here, axis=0).any()))


def _around(values: Array, seen: Array, share: float) -> tuple[Array, Array]:
    size = seen.std() or 1.0
    step = share * (np.minimum(values, size) if values.min() > 0 < seen.min() else size)
    # One-sided at the edges of the data, beyond which a spline or a root is not defined.
    low = np.maximum(values - step, np.where(values < seen.min(), -np.inf, seen.min()))
    return low, np.minimum(values + step, np.where(values > seen.max(), np.inf, seen.max()))


def _fixed_values(atexog: Any, frame: pd.DataFrame) -> Mapping[str, Any]:
    if not isinstance(atexog, Mapping | None):
        raise ValueError('With by="variable", atexog is a dict of variables and their values.')
    for name in atexog or ():
        if name not in frame:
            raise ValueError(f"atexog names {name!r}, not a predictor." + did_you_mean(name, frame))
    return atexog or {}


def _comparisons(
    observed: pd.DataFrame,
    frame: pd.DataFrame,
    levels: dict[str, list[Any]],
    skipped: list[str],
    relative: bool,
) -> Iterator[_Comparison]:
    for name in map(str, frame):
        if name in levels:
            (first, *others), single = levels[name], single_type(observed[name])
            for level in others:
                label = f"{name}: {level} vs {first}"
                pair = np.array([first, level], single) if single else (first, level)
                yield _Comparison(label, name, pair[0], pair[1], np.ones(len(frame)))
        elif name not in skipped:
            values = frame[name].to_numpy(float)
            low, high = _around(values, observed[name].to_numpy(), _STEP)
            yield _Comparison(name, name, low, high, (values if relative else 1) / (high - low))


def _designs(
    result: Fitted, frame: pd.DataFrame, block: Block, comparison: _Comparison
) -> Iterator[tuple[Block, Matrix]]:
    """In chunks: the rows at the low value, weighted by the factor, and the high design."""
    name, sides = comparison.variable, (comparison.low, comparison.high)
    for start in range(0, len(frame), _CHUNK):
        rows = slice(start, start + _CHUNK)
        low, high = (
            _identified(result, frame.iloc[rows].assign(**{name: moved}))
            for moved in (value[rows] if np.ndim(value) else value for value in sides)
        )
        part = block.take(rows)
        yield replace(part, X=low, weights=part.weigh(comparison.factor[rows])), high


def _identified(result: Fitted, frame: pd.DataFrame) -> Matrix:
    rows = result._record.data.spec.build(frame)
    if rows.absorbed:
        return scale_rows(rows.X, 1 + 0 * np.atleast_2d(result._effects_on(rows))[0])
    return result._identified(rows.X)


def _averaged(pairs: Iterator[tuple[Block, Matrix]], factor: float) -> tuple[Block, Matrix]:
    """One row of the mean designs, in which a factor's dummies are its shares."""
    totals: Any = 0.0
    for part, high in pairs:
        weights = part.weigh(np.ones(len(part)))
        offset = 0.0 if part.offset is None else part.offset @ weights
        totals = totals + np.r_[weights @ part.X, weights @ high, offset, weights.sum()]
    means, offset = np.split(totals[:-1] / (totals[-1] or 1.0), [2 * high.shape[1]])
    low, high = means.reshape(2, 1, -1)
    return Block(low, np.zeros(1), np.array([factor]), offset[:, None]), high
