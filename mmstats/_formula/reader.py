"""Reads a formula's variables from a table, or from each chunk of a larger one."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mmstats._formula.expression import Expression, expression
from mmstats._formula.frame import STATUS_MEND, ModelFrame
from mmstats._formula.instruments import check_roles
from mmstats._formula.parse import RESPONSE, Formula, Key, parse
from mmstats._formula.quoting import to_python
from mmstats._formula.response import RESPONSE_KINDS, RESPONSE_MEND
from mmstats._formula.scope import Kind, Scope
from mmstats._formula.stateful import StillLearning
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels, missing_rows
from mmstats._messages import choose
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError

_ROLE_KINDS: dict[str, Kind] = {
    "factor": "any",
    "shape": "numeric",
    "by": "labels",
    "row": "numeric",
    "absorbed": "identifiers",
    "slope": "numeric",
}
_ROLE_MENDS = {
    "response": RESPONSE_MEND,
    "shape": "A shape term needs a numeric variable.",
    "row": STATUS_MEND,
    "slope": "A varying slope needs a numeric variable; for pairs of labels write a:b.",
}
_ROWS_SEARCHED = 20_000

# For each transform, by its key in `Scope.transforms`: its term, and how many rows it was shown.
Studied = dict[tuple[str, int], tuple[Expression, int]]


class Reader:
    """A formula bound to the columns of some data. It holds no rows, and can be pickled.

    Data in chunks go through the same steps as one table:

    1. ``reader.learn(study)``, which does nothing unless ``reader.stateful``;
    2. ``Survey.merge(Survey.of(reader.read(chunk), reader.response) for each chunk)``;
    3. ``spec, notes = design(reader, survey)``;
    4. ``assemble(spec, reader.read(chunk))`` for each chunk.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        response: str = "numeric",
        rows: Mapping[str, Any] | None = None,
        missing: str = "drop",
        namespace: Mapping[str, Any] | None = None,
    ) -> None:
        table = Table.of(data)
        self.response = response
        self.rows = {name: value for name, value in (rows or {}).items() if value is not None}
        self.refuse_missing = refuses_missing(missing)
        self.formula = self._with_dot(parse(formula), table)
        if self.formula.instruments:
            check_roles(self.formula)
        if Key("row", "status") in self.formula.variables and response != "survival":
            raise FormulaError("Surv() is the response of a survival model: use phreg or aft.")
        self.scope = Scope.bind(self.formula.variables.values(), table, namespace)
        self.shape_options = tuple(
            {name: _constant(value, namespace) for name, value in shape.options.items()}
            for shape in self.formula.shapes
        )
        self.kinds = {
            key: RESPONSE_KINDS[response] if key == RESPONSE else _ROLE_KINDS[key.role]
            for key in self.formula.variables
        }
        self.stateful = {
            key: term
            for key, term in self.formula.variables.items()
            if term.functions and self.scope.stateful_calls(term)
        }

    def _with_dot(self, formula: Formula, table: Table) -> Formula:
        if not formula.has_dot:
            return formula
        taken = {value for value in self.rows.values() if isinstance(value, str)}
        # A moderator, as x in d:x, is a control; an endogenous regressor or instrument is not.
        both = formula.endogenous, formula.instruments
        endogenous, excluded = ({code for term in side for code in term} for side in both)
        named = endogenous ^ excluded | {t[0] for side in both for t in side if len(t) == 1}
        for key, term in formula.variables.items():
            if key.role != "factor" or key.name in named:
                taken.update(term.names)
        return parse(formula.text, tuple(name for name in table.names if name not in taken))

    @property
    def columns(self) -> list[str]:
        """The data's columns that `read` needs."""
        named = [value for value in self.rows.values() if isinstance(value, str)]
        return list(dict.fromkeys([*self.scope.columns, *named]))

    def study(self, data: Any) -> Studied:
        """Show the rows that stay to the first transform of each term that is still learning."""
        frame, seen = self._read_stateless(Table.of(data)), {}
        counts: Any = frame.variables.get(Key("row", "freq_weights"), np.ones(len(frame.table)))
        counts = counts if frame.usable is None else np.where(frame.usable, counts, 0)
        for term in self.stateful.values():
            try:
                with np.errstate(all="ignore"):
                    self.scope.evaluate(term, frame.table, counts)
            except StillLearning as pause:
                seen[pause.key] = term, pause.count
        return seen

    def learn(self, study: Callable[[], Studied]) -> None:
        """Teach the stateful transforms; each call of ``study`` must `study` all the rows once."""
        for _ in range(max(map(self.scope.stateful_calls, self.stateful.values()), default=0)):
            for key, (term, count) in study().items():
                if count == 0:
                    raise DataError(f"No rows are left from which to compute {term.label}.")
                try:
                    self.scope.transforms[key].finish()
                except (ValueError, TypeError) as error:
                    raise FormulaError(f"Cannot compute {term.label}: {error}.") from error

    def read(self, data: Any) -> ModelFrame:
        frame = self._read_stateless(Table.of(data))
        if self.stateful:
            add_terms(frame, self.scope, self.stateful, self.kinds)
        frame.close()
        # A comparison hides a blank, which no level then shows.
        for term in self.formula.variables.values():
            if term.compares_text:
                for name in self.scope.columns_of(term):
                    if _has_blank(frame.table.column(name), frame.usable):
                        frame.blank_columns.add(name)
        return frame

    def _read_stateless(self, table: Table) -> ModelFrame:
        frame = ModelFrame(table, self.refuse_missing)
        terms = self.formula.variables
        drop_inherited_missing(frame, self.scope, terms)
        if self.stateful:
            terms = {key: term for key, term in terms.items() if key not in self.stateful}
        add_terms(frame, self.scope, terms, self.kinds)
        frame.add_row_arguments(self.rows)
        return frame


def _has_blank(column: Any, usable: Array | None) -> bool:
    if column.ndim == 2 or column.dtype.kind not in "OU":
        return False
    sample = slice(None, None, 1 + len(column) // _ROWS_SEARCHED)
    values = np.asarray(column.array if sample.step == 1 else column.array[sample], object)
    values = values if usable is None else values[usable[sample]]
    return any(isinstance(value, str) and not value for value in values.tolist())


def refuses_missing(missing: str) -> bool:
    # statsmodels' "none" skips the check and returns NaN estimates; here it is an error.
    return missing != "drop" and choose("missing", missing, ("drop", "raise", "none")) != "drop"


def drop_inherited_missing(
    frame: ModelFrame, scope: Scope, terms: Mapping[Key, Expression]
) -> None:
    for term in terms.values():
        if term.column is None and (gaps := scope.inherited_missing(term, frame.table)) is not None:
            frame.drop_missing(gaps, repr(term.label))


def add_terms(
    frame: ModelFrame, scope: Scope, terms: Mapping[Key, Expression], kinds: Mapping[Key, Kind]
) -> None:
    """Evaluate ``terms`` into the frame, and count the rows that arithmetic left undefined."""
    variables = {}
    for key, term in terms.items():
        arguments = term, frame.table, kinds[key], frame.usable, _ROLE_MENDS.get(key.role, "")
        if term.column is not None:
            variables[key] = scope.variable(*arguments)
            continue
        invalid = _Flag()
        with np.errstate(all="ignore", invalid="call", call=invalid):
            variables[key] = variable = scope.variable(*arguments)
        if invalid.raised and not isinstance(variable, Labels):
            undefined = missing_rows(variable)
            count = np.count_nonzero(
                undefined if frame.usable is None else undefined & frame.usable
            )
            if count:
                frame.undefined_counts[term.label] = int(count)
    frame.add(variables, {key: repr(term.label) for key, term in terms.items()})


class _Flag:
    raised = False

    def __call__(self, *_: Any) -> None:
        self.raised = True


def select_rows(table: Table, subset: Any, namespace: Mapping[str, Any] | None) -> Table:
    """The rows chosen by a mask, by labels, or by a column or condition such as 'age > 30'."""
    if subset is None:
        return table
    if not isinstance(subset, str):
        return table.subset(subset)
    if subset in table:
        return table.subset(table.column(subset))
    condition = expression(to_python(subset))
    scope = Scope.bind([condition], table, namespace)
    chosen = table.align(scope.evaluate(condition, table), "subset")
    if ast.Add in condition.syntax and ast.Compare in condition.syntax and chosen.dtype.kind == "i":
        chosen = chosen > 0  # A sum of conditions asks for any of them.
    gaps = scope.inherited_missing(condition, table)
    return table.subset(chosen if gaps is None else chosen & ~gaps)


def _constant(option: Expression, namespace: Mapping[str, Any] | None) -> Any:
    """The value of a shape term's option, which may be one of the caller's variables."""
    nothing = Table.of({})
    wrapped = expression(f"({option.code},)")
    try:
        scope = Scope.bind([wrapped], nothing, namespace)
    except FormulaError:
        raise FormulaError(
            f"A shape term's option must be a number or one of your variables, not {option.label}."
        ) from None
    return scope.evaluate(wrapped, nothing)[0]
