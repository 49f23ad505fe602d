"""Backticked names as Python identifiers, so that Patsy and Python can parse them."""

from __future__ import annotations

import keyword
import re
import unicodedata

from mmstats.errors import FormulaError

DOT = "_mmstats_dot_"

_QUOTED = re.compile(r"_mmstats_((?:[0-9a-f]{2})+)_")
_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
      | `(?P<name>[^`]*)`
      | (?P<word>\w+)
      | (?P<dot>(?<![\w)\]`'".])\.(?![\w.]))
      | (?P<stray>[`^])
      | (?P<space>\s+)""",
    re.VERBOSE,
)
_STRUCTURE = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|(?P<sign>[][(){}~|+:^])""")


def is_plain(name: str) -> bool:
    """Whether Python reads ``name`` as a variable of exactly that spelling."""
    if name.isascii():
        return name.isidentifier() and not keyword.iskeyword(name) and "_mmstats_" not in name
    # Python folds look-alike letters in identifiers: the micro sign becomes a Greek mu.
    return bool(
        name.isidentifier()
        and re.fullmatch(r"\w+", name)
        and unicodedata.is_normalized("NFKC", name)
    )


def quote(name: str) -> str:
    """An identifier that stands for the column ``name``."""
    return name if is_plain(name) else f"_mmstats_{name.encode(errors='surrogatepass').hex()}_"


def unquote(code: str) -> str:
    """``code`` with its columns under their plain names, as tables show them."""
    if "_mmstats_" not in code:
        return code
    return _QUOTED.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), code)


def as_typed(name: str) -> str:
    """How a formula must spell the column ``name``."""
    return name if is_plain(name) else f"`{name}`"


def to_python(formula: str) -> str:
    """The formula with identifiers in place of backticked names and of the lone dot."""

    def replace(match: re.Match[str]) -> str:
        text = match[0]
        if match.lastgroup == "name":
            if not match["name"]:
                raise FormulaError(f"The formula {formula!r} has an empty pair of backticks.")
            return f" {quote(match['name'])} "
        if match.lastgroup == "word":
            unusual = not text.isascii() or "_mmstats_" in text
            return quote(text) if unusual and text.isidentifier() else text
        if match.lastgroup == "stray":
            raise _stray_error(formula, match.start())
        return {"dot": f" {DOT} ", "space": " "}.get(str(match.lastgroup), text)

    return _TOKEN.sub(replace, formula).strip()


def split_outside(text: str, separators: str) -> list[str]:
    """``text`` cut at each separator that is outside brackets, strings and backticks."""
    pieces, start, depth = [], 0, 0
    for match in _STRUCTURE.finditer(text):
        sign = match["sign"]
        if sign is None:
            continue
        depth += (sign in "([{") - (sign in ")]}")
        if depth == 0 and sign in separators:
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def outside_brackets(text: str) -> list[tuple[int, int]]:
    """Where each outermost pair of brackets starts and ends."""
    spans, start, depth = [], 0, 0
    for match in _STRUCTURE.finditer(text):
        sign = match["sign"]
        if sign and sign in "([{":
            start, depth = start if depth else match.start(), depth + 1
        elif sign and sign in ")]}" and not (depth := depth - 1):
            spans.append((start, match.end()))
    return spans


def _stray_error(formula: str, at: int) -> FormulaError:
    if formula[at] == "`":
        return FormulaError(f"The formula {formula!r} opens a backtick and never closes it.")
    base = re.search(r"(`[^`]+`|[\w.]+(\([^()]*\))?)\s*$", formula[:at][-200:])
    power = re.match(r"\s*([\w.]+)", formula[at + 1 :])
    exponent = power[1] if power else "2"
    return FormulaError(
        f"'^' is exclusive-or in Python, not a power. Write I({base[1] if base else 'x'}"
        f"**{exponent}) for a power, or (a + b)**{exponent} for interactions."
    )
