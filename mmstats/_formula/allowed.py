"""The allow-list for expressions that come from a file and so cannot be trusted.

What passes maps columns to columns: it cannot import, open files, loop or reach other objects.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmstats._formula.expression import Expression, dotted_name
from mmstats._formula.names import BUILTINS
from mmstats._formula.quoting import unquote


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UFUNCS = {name for name, f in vars(np).items() if isinstance(f, np.ufunc) and not f.signature}
_PATSY = frozenset(BUILTINS) - {"np"}
MODULES = {
    "numpy": _UFUNCS
    | _words("""where select clip round isin digitize nan_to_num interp array asarray column_stack
        mean median std var min max sum nanmean nanmedian nanstd nanmin nanmax pi e nan inf
        quantile percentile nanquantile nanpercentile"""),
    "pandas": _words("cut qcut isna notna isnull notnull to_numeric to_datetime"),
    "patsy": _PATSY,
}
_METHODS = _words("""abs astype between clip round fillna isna notna isnull notnull isin where mask
    shift diff pct_change cumsum rank mean median std var min max sum quantile values to_numpy
    eq ne lt le gt ge dt year quarter month day days dayofweek weekday dayofyear hour
    total_seconds str lower upper strip startswith endswith""")
_TYPES = _words("int float bool str category int64 float64")
_AS_VALUES = _words("Treatment Sum Poly Helmert Diff int float bool str")
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Subscript, ast.Slice, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name, ast.Attribute),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class AllowList:
    """Judges expressions, given what their names will mean.

    Attributes
    ----------
    constants : mapping
        Plain data from the file.
    modules : mapping
        The names under which the formula knows the keys of `MODULES`.
    given : collection
        The names that the caller supplies; dotted ones are whole, as in ``special.expit``.
    """

    columns: Collection[str]
    constants: Mapping[str, Any]
    modules: Mapping[str, str]
    given: Collection[str]

    def objection(self, term: Expression) -> str | None:
        """Why the term may not be evaluated; None if it may."""
        if term.column is not None:
            return None
        nodes = list(ast.walk(term.tree()))
        owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if not isinstance(node, _SYNTAX):
                return f"it uses the syntax {type(node).__name__}"
            if isinstance(node, ast.Name):
                name = unquote(node.id)
                if id(node) in called:
                    if name not in _PATSY | {"abs"} and name not in self.given:
                        return f"it calls {name}(), which is not in namespace="
                elif not self._is_value(name, id(node) in owners):
                    return f"it uses {name}, which is not in namespace="
            elif isinstance(node, ast.Attribute) and not self._has_attribute(node):
                return f"it uses {dotted_name(node) or '.' + node.attr}, which is not allowed"
            elif isinstance(node, ast.Call) and not _is_plain_call(node):
                return f"the call {ast.unparse(node):.60} is not allowed"
            elif isinstance(node, ast.BinOp) and not self._is_bounded(node):
                return f"the arithmetic {ast.unparse(node):.60} is not allowed"
        return None

    def _is_value(self, name: str, has_attribute: bool) -> bool:
        if has_attribute and (name in self.modules or self._starts_given(name)):
            return True
        return any(
            name in known for known in (self.columns, self.constants, self.given, _AS_VALUES)
        )

    def _starts_given(self, path: str | None) -> bool:
        return any(f"{name}.".startswith(f"{path}.") for name in self.given)

    def _has_attribute(self, node: ast.Attribute) -> bool:
        if self._starts_given(dotted_name(node)):
            return True
        owner = dotted_name(node.value) or ""
        if owner in self.modules:
            return node.attr in MODULES[self.modules[owner]]
        # Methods are for columns and what is computed from them, not for the caller's objects.
        return node.attr in _METHODS and self._uses_column(node.value)

    def _uses_column(self, node: ast.AST) -> bool:
        parts = (part for part in ast.walk(node) if isinstance(part, ast.Name))
        return any(unquote(part.id) in self.columns or part.id == "Q" for part in parts)

    def _is_bounded(self, node: ast.BinOp) -> bool:
        """Refuses constants that take for ever to compute, such as 9**9**9 or [0] * 10**10."""
        if not isinstance(node.op, ast.Pow | ast.Mult | ast.Mod):
            return True
        constant = [side for side in (node.left, node.right) if not self._uses_column(side)]
        try:
            return all(map(math.isfinite, map(self._size, [node] if constant[1:] else constant)))
        except (OverflowError, TypeError, ValueError, LookupError):
            return False

    def _size(self, node: ast.AST) -> float:
        """A bound on a constant's magnitude; a TypeError if it may not be a number."""
        if isinstance(node, ast.UnaryOp):
            return self._size(node.operand)
        if isinstance(node, ast.BinOp):
            left, right = self._size(node.left), self._size(node.right)
            if isinstance(node.op, ast.Pow):
                return max(left, 1.0) ** right
            return left * right if isinstance(node.op, ast.Mult) else left + right
        if isinstance(node, ast.Constant):
            return math.fabs(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Compare):
            return 1.0
        root = node
        while isinstance(root, ast.Subscript):
            root = root.value
        if isinstance(root, ast.Name) and root.id in self.constants:
            value = self._constant(node)
            return _largest(value) if isinstance(value, np.ndarray) else math.fabs(value)
        name = dotted_name(root.func if isinstance(root, ast.Call) else root) or ""
        owner, _, last = name.rpartition(".")
        from_numpy = self.modules.get(owner) == "numpy" or name in ("log", "exp", "sqrt")
        if name in self.given or (from_numpy and last in ("log", "exp", "sqrt", "pi", "e")):
            return 1.0  # A float, or the caller's own.
        if isinstance(root, ast.Call) and (from_numpy or name in ("abs", "I")):
            # NumPy's values have a fixed width, unless a huge integer is passed through.
            return max(map(self._argument_size, root.args), default=1.0)
        raise TypeError

    def _argument_size(self, node: ast.AST) -> float:
        if isinstance(node, ast.List | ast.Tuple):
            return max(map(self._argument_size, node.elts), default=1.0)
        if isinstance(node, ast.Name) and node.id in self.constants:
            return _largest(np.asarray(self.constants[node.id]))
        return self._size(node)

    def _constant(self, node: Any) -> Any:
        """A constant of the file, or an item of one."""
        if isinstance(node, ast.Name):
            return self.constants[node.id]
        named = isinstance(node.slice, ast.Name)
        index = self.constants[node.slice.id] if named else ast.literal_eval(node.slice)
        return self._constant(node.value)[index]


def _largest(values: Any) -> float:
    if values.dtype.kind not in "fiub":
        raise TypeError
    return float(np.abs(values.astype(float)).max(initial=0.0))


def _is_plain_call(node: ast.Call) -> bool:
    if not isinstance(node.func, ast.Name | ast.Attribute):
        return False
    if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
        kinds = [getattr(kind, "id", None) or getattr(kind, "value", None) for kind in node.args]
        return len(kinds) == 1 and kinds[0] in _TYPES and not node.keywords
    return all(keyword.arg not in (None, "out", "dtype") for keyword in node.keywords)
