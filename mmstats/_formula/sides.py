"""Finds the instruments of a formula, in either spelling. Touches no data."""

from __future__ import annotations

import re
from typing import NamedTuple

from mmstats._formula.quoting import outside_brackets, split_outside
from mmstats.errors import FormulaError

SPELLINGS = "'y ~ x | d ~ z', with effects 'y ~ x | firm | d ~ z', or 'y ~ x + [d ~ z]'"


class Sides(NamedTuple):
    """The text of each part. ``effects`` is empty or starts with its '|'."""

    response: str
    controls: str
    effects: str
    endogenous: str
    instruments: str


def split_instruments(text: str) -> Sides | None:
    """The parts of a formula that has instruments; None for any other."""
    if text.count("~") < 2:
        return None
    response, *rest = split_outside(text, "~")
    controls, *parts = split_outside("~".join(rest), "|")
    found = []
    if parts and len(split_outside(parts[-1], "~")) > 1:
        found.append(parts.pop())
    for start, end in reversed(outside_brackets(controls)):
        before, inner, after = controls[:start].strip(), controls[start:end], controls[end:].strip()
        if before[-1:] in "+" and _has_two_sides(inner[1:-1]):
            if inner[0] != "[" or after[:1] not in "+-":
                raise FormulaError(f"Cannot read the instruments of {text!r}. Write {SPELLINGS}.")
            found.append(inner[1:-1])
            controls = f"{controls[:start].rstrip()[:-1].rstrip()} {after}"
    if len(found) > bool(len(rest) > 1):
        controls = controls.strip().removeprefix("+").strip() or "1"
    if any(_has_two_sides(part.strip().strip("()[]")) for part in parts):
        raise FormulaError(f"The instruments of {text!r} go last, unbracketed. Write {SPELLINGS}.")
    if not found:
        return None
    endogenous, *instruments = split_outside(found[0], "~")
    if len(found) > 1 or len(instruments) > 1:
        raise FormulaError(
            f"The formula {text!r} has several sets of instruments. Every instrument serves every "
            "endogenous regressor, so write one set, as in 'y ~ x | d1 + d2 ~ z1 + z2'."
        )
    if not (endogenous.strip() and instruments[0].strip()):
        raise FormulaError(
            f"The formula {text!r} needs endogenous regressors before its second '~', and "
            f"instruments after it. Write {SPELLINGS}."
        )
    if not controls.strip():
        raise FormulaError(
            f"The formula {text!r} has nothing between '~' and '|'. Without controls write "
            f"'{response.strip()} ~ 1 | ...'."
        )
    effects = "".join(f" | {part.strip()}" for part in parts)
    pieces = response, controls, endogenous, instruments[0]
    response, controls, endogenous, excluded = (piece.strip() for piece in pieces)
    return Sides(response, controls, effects, endogenous, excluded)


def _has_two_sides(text: str) -> bool:
    """Whether a '~' stands between two things, and is not Python's "not"."""
    left, *right = split_outside(text, "~")
    return bool(right) and re.search(r"[\w)\]`]\s*$", left) is not None
