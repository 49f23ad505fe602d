"""One Python expression of a formula, such as ``np.log(x)``, and the names that it uses."""

from __future__ import annotations

import ast
import functools
import re
from types import CodeType
from typing import Any

from mmstats._formula.quoting import DOT, is_plain, quote, unquote
from mmstats.errors import FormulaError

# Compiled code reaches functions under this prefix, so that a column named C cannot hide C().
FUNCTION = "_mmstats_function_"
# Every call passes through this hook, which gives stateful transforms their state.
HOOK = "_mmstats_hook_"
# Sums and products pass through this one, which keeps booleans and integers from overflowing.
OPERATE = "_mmstats_operate_"
# In a comparison a name has this prefix, under which a float32 column keeps its type.
COMPARED = "_mmstats_compared_"

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.LShift: "lshift"}
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_COMPARISONS = re.compile(r"between|eq|ne|[lg][te]|(not_)?equal|(less|greater)(_equal)?")

_MISSING_AWARE = re.compile(
    r"na$|nan|null|fill|shift|interpolate|combine_first|fm(ax|in)|transform"
)


class Expression:
    """A parsed expression. Get one from `expression`, which caches them.

    Attributes
    ----------
    code : str
        The source, with backticked names as identifiers.
    label : str
        The source as tables show it.
    column : str or None
        The name, if the expression is nothing but a name.
    names : tuple of str
        The names used as values: columns, or the caller's variables.
    functions : tuple of str
        The name in each call, dotted where it is an attribute.
    attributes, syntax : set
        The name of each attribute, and the class of each node of the syntax tree.
    repeated_calls : set of int
        The numbers of the calls that stand in a loop or a lambda.
    """

    def __init__(self, code: str) -> None:
        self.code, self.label = code, unquote(code)
        self.column: str | None = None
        self.functions: tuple[str, ...] = ()
        self.multiplies = self.handles_missing = self.is_categorical = self.compares_text = False
        self.attributes: set[str] = set()
        self.syntax: set[type] = set()
        if code.isidentifier() and (is_plain(code) or self.label != code):
            self.column = self.label
            self.names: tuple[str, ...] = (self.label,)
            return
        rewriter, tree = _Rewriter(), self.tree()
        self.syntax = set(map(type, ast.walk(tree)))
        texts = [n.value for n in ast.walk(tree) if isinstance(getattr(n, "value", 0), str)]  # type: ignore[attr-defined]
        compares = ast.Compare in self.syntax or "isin(" in code or ".str." in code
        self.compares_text = compares and bool(texts) and all(texts)
        self._rewritten = ast.fix_missing_locations(rewriter.visit(tree))
        self.attributes, self.repeated_calls = rewriter.attributes, rewriter.repeated_calls
        self.names = tuple(name for name in rewriter.names if name not in rewriter.bound)
        self.functions = tuple(rewriter.functions)
        self.multiplies = rewriter.multiplies
        self.handles_missing = any(map(_MISSING_AWARE.search, rewriter.attributes))
        self.is_categorical = code.startswith("C(")
        if isinstance(self._rewritten.body, ast.Name):
            self.column = self.names[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return expression, (self.code,)

    def tree(self) -> ast.Expression:
        """A fresh syntax tree of the source."""
        if DOT in self.code:
            raise FormulaError("'.' stands for all other columns, and only as a term of its own.")
        try:
            return ast.parse(self.code, mode="eval")
        except (SyntaxError, ValueError, MemoryError):
            raise self._unreadable() from None

    @functools.cached_property
    def compiled(self) -> CodeType:
        try:
            return compile(self._rewritten, "<formula>", "eval")
        except (SyntaxError, ValueError):
            raise self._unreadable() from None

    def _unreadable(self) -> FormulaError:
        if r_call := re.match(r"as\.(?:factor|character)\((.*)\)$", self.label):
            return FormulaError(f"{self.label} is R's spelling. Write C({r_call[1]}).")
        if stata := re.fullmatch(r"(\w+) = (\w+)", self.label):
            return FormulaError(
                f"Cannot read the term {self.label!r}. To instrument {stata[1]} write "
                f"[{stata[1]} ~ {stata[2]}]; for a comparison, I({stata[1]} == {stata[2]})."
            )
        return FormulaError(
            f"Cannot read the term {self.label!r}. Join terms with '+', and put a name that has "
            f"spaces or signs, or is a Python keyword, in backticks: `{self.label}`."
        )


@functools.lru_cache(maxsize=8192)
def expression(code: str) -> Expression:
    return Expression(code)


def dotted_name(node: ast.AST) -> str | None:
    """``a.b.c`` if the node is a chain of attributes on a name."""
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _compares(node: ast.AST) -> bool:
    method = getattr(node.func, "attr", "") if isinstance(node, ast.Call) else ""
    return isinstance(node, ast.Compare) or _COMPARISONS.fullmatch(method) is not None


class _Rewriter(ast.NodeTransformer):
    """Collects the names in use, and routes calls through `FUNCTION` and `HOOK`."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self.functions: list[str] = []
        self.attributes: set[str] = set()
        self.bound: set[str] = set()
        self.multiplies = False
        self.repeated_calls: set[int] = set()
        self._calls = 0
        self._path: list[ast.AST] = []

    def visit(self, node: ast.AST) -> Any:
        self._path.append(node)
        rewritten = super().visit(node)
        self._path.pop()
        return rewritten

    def _in_loop(self) -> bool:
        return any(isinstance(node, _LOOPS) for node in self._path)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if isinstance(node.ctx, ast.Load):
            self.names[unquote(node.id)] = None
            if any(map(_compares, self._path)) and not (self._in_loop() or node.id in self.bound):
                return ast.Name(COMPARED + quote(unquote(node.id)), ast.Load())
        else:
            self.bound.add(node.id)
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        self.bound.add(node.arg)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.multiplies |= isinstance(node.op, ast.Pow | ast.Mult)
        self.generic_visit(node)
        outer = next(n for n in self._path[::-1] if not isinstance(getattr(n, "op", 0), ast.Add))
        # Under &, | or ~ a sum of conditions can only mean "or".
        logical = isinstance(getattr(outer, "op", 0), ast.BitAnd | ast.BitOr | ast.Invert)
        if logical or type(node.op) not in _OPERATORS:
            return node
        arguments = [ast.Constant(_OPERATORS[type(node.op)]), node.left, node.right]
        return ast.Call(ast.Name(OPERATE, ast.Load()), arguments, [])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.attributes.add(node.attr)
        self.multiplies |= node.attr in ("power", "square", "pow", "multiply", "mul", "reciprocal")
        if dotted_name(node.value) == "np":
            self.functions.append("np")
            return ast.Attribute(ast.Name(FUNCTION + "np", ast.Load()), node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = dotted_name(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(quote(str(node.args[0].value)), ast.Load()))
        if name is not None:
            self.functions.append(name)
        if isinstance(node.func, ast.Name):
            function: ast.expr = ast.Name(FUNCTION + node.func.id, ast.Load())
        else:
            function = self.visit(node.func)
        self._calls += 1
        if self._in_loop():
            self.repeated_calls.add(self._calls)
        hooked = ast.Call(ast.Name(HOOK, ast.Load()), [ast.Constant(self._calls), function], [])
        arguments = [self.visit(argument) for argument in node.args]
        return ast.Call(hooked, arguments, [self.visit(keyword) for keyword in node.keywords])
