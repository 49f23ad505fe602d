"""Recognizes text that was not meant as labels: numerals, dates and near-duplicates."""

from __future__ import annotations

import collections
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmstats._messages import listed
from mmstats._typing import Array

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WHOLE = re.compile(r"[-+]?\d+")
_NUMERAL = re.compile(
    r"[-+−–(<>]?\s*[$€£¥]?\s*[-−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?\s*[%$€£¥]?[)-]?"
)
_WITH_UNIT = re.compile(r"(USD|EUR|GBP|CHF|JPY) ?-?\d[\d.,]*|-?\d[\d.,]* [A-Za-z°µ/²³]{1,5}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?|{_MONTH} \d\d?, \d{{4}})([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_NO_VALUE = frozenset(["", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "null"])
_INVISIBLE = re.compile("[\x00\xad\u200b-\u200f\u2060\ufeff]")
_NEARLY_ALL = 0.7
_LEVELS_READ = 2000


def _texts(levels: Sequence[Any], counts: Array) -> tuple[list[str], Array]:
    """An even sample of the levels in use, leaving out the usual marks for no value."""
    used = np.flatnonzero(counts)
    sample = used[:: 1 + len(used) // _LEVELS_READ].tolist()
    kept: list[int] = [j for j in sample if str(levels[j]).strip().lower() not in _NO_VALUE]
    kept = [j for j in kept if not isinstance(levels[j], tuple)]
    return [str(levels[j]).strip() for j in kept], counts[kept]


def _nearly_all(pattern: re.Pattern[str], texts: list[str], counts: Array) -> bool:
    matches = [pattern.fullmatch(text) is not None for text in texts]
    return any(matches) and counts[matches].sum() >= _NEARLY_ALL * counts.sum()


def numerals_problem(name: str, levels: Sequence[Any], counts: Array) -> str | None:
    """What to tell the user if the text is nearly all numerals or dates; else None."""
    texts, weights = _texts(levels, counts)
    if _nearly_all(_DATE, texts, weights):
        return (
            f"{name} holds dates as text, such as {listed(texts[:3])}. Convert them with "
            "pandas.to_datetime and then to a number, as with .dt.year."
        )
    # A few values with a unit, such as "10 mg" and "20 mg", are labels.
    measured = len(texts) > 20 and _nearly_all(_WITH_UNIT, texts, weights)
    if not measured and not _nearly_all(_NUMERAL, texts, weights):
        return None
    used = [levels[j] for j in np.flatnonzero(counts).tolist()]
    odd = [level for level in used if not _PLAIN.fullmatch(str(level).strip())]
    odd.sort(key=lambda level: _NUMERAL.fullmatch(str(level).strip()) is not None)
    if not odd:
        return (
            f"{name} holds numbers as text, such as {listed(used[:3])}. "
            "Convert it with pandas.to_numeric."
        )
    return (
        f"{name} is text, though nearly all numerals: values such as {listed(odd[:4])} are not "
        "plain numbers. Read the file with the right decimal=, thousands= and na_values=, "
        "or clean the column and convert it with pandas.to_numeric."
    )


def could_be_codes(levels: Sequence[Any]) -> bool:
    """Whether numerals are plausible as labels, like years or the grades 1, 2 and 3+."""
    whole = [_WHOLE.fullmatch(str(level)) is not None for level in levels]
    return all(whole) or (len(levels) <= 10 and 2 * sum(whole) > len(levels))


def is_partly_labelled(levels: Sequence[Any]) -> bool:
    """Whether numbers stand among text, as `read_stata` gives a number with some value labels."""
    kinds = set(map(type, levels))
    return str in kinds and any(issubclass(kind, numbers.Real) for kind in kinds - {bool})


def labelled_number_problem(name: str, levels: Sequence[Any]) -> str:
    return (
        f"{name} is a categorical of numbers with the label "
        f"{listed(level for level in levels if isinstance(level, str))} among them, and got a "
        "dummy for each value. For a number, use read_stata(convert_categoricals=False), and set "
        "codes for no answer to NaN. Wrap it in C() if levels are meant."
    )


def blank_problem(name: str, levels: Sequence[Any]) -> str | None:
    """What to tell the user if a label is empty, as missing text is in Stata and SAS files."""
    blanks = [level for level in levels if isinstance(level, str) and not level.strip()]
    if not blanks:
        return None
    return (
        f"{name} has the blank label {listed(blanks)}, which counts as a value of its own. If it "
        f"means missing, use .replace({blanks[0]!r}, None); if not, give it a name."
    )


def rounded_problem(name: str, levels: Sequence[Any]) -> str | None:
    if not any(isinstance(level, float) and abs(level) >= 2**53 for level in levels):
        return None
    return (
        f"{name} has labels that are too long for the floats that hold them, so distinct labels "
        "may have been merged. Read the column as text, or with dtype='Int64'."
    )


def _as_read(label: str, identifiers: bool) -> str:
    if not label.isascii() or not label.isprintable():
        label = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label))
    label = " ".join(label.split())
    # Case tells generated keys apart, such as "aB3" and "Ab3", but not words.
    return label if identifiers and not _is_words(label) else label.casefold()


def _is_words(label: str) -> bool:
    cased = label.isupper() or all(word[1:] == word[1:].lower() for word in label.split())
    return cased and len(label) >= 4 and label.replace(" ", "").isalpha()


def near_duplicates_problem(
    name: str, levels: Sequence[Any], identifiers: bool = False
) -> str | None:
    """What to tell the user if labels read the same but are spelt differently; else None."""
    spellings = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_as_read(level, identifiers)].append(level)
    clashes = [listed(group) for group in spellings.values() if len(group) > 1]
    if not clashes:
        return None
    return (
        f"{name} has labels that differ only by case, spaces or unseen characters, and they count "
        f"as separate levels: {'; '.join(clashes[:5])}. Merge them, as with "
        ".str.strip().str.lower()."
    )
