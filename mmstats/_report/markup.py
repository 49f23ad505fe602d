"""Labels that are markup, which the renderers pass through where they escape all other text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from html.parser import HTMLParser
from typing import NamedTuple

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_STYLES = {"b": "bold", "strong": "bold", "i": "italic", "em": "italic", "sup": "sup", "sub": "sub"}


class Markup(str):
    r"""A label, name, title or note that `table` passes through as LaTeX or HTML.

    Parameters
    ----------
    text : str
        Alone, it is written unescaped in LaTeX, HTML and Markdown. Beside ``latex`` or ``html``
        it is the plain text for the formats that have no version of their own.
    latex, html : str, optional
        What those formats get. Word and Typst follow the ``<i>``, ``<b>``, ``<sub>`` and
        ``<sup>`` of the HTML.

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> res = mmstats.ols("foodexp ~ income", engel).fit()
    >>> slope = mmstats.Markup("beta_1", latex=r"$\beta_1$", html="&beta;<sub>1</sub>")
    >>> slope.latex in mmstats.table(res, labels={"income": slope}).as_latex()
    True
    """

    latex: str | None
    html: str | None
    # The text and markup that a compound label, such as an interaction's, is made of.
    _pieces: tuple[str, ...] = ()

    def __new__(cls, text: str, latex: str | None = None, html: str | None = None) -> Markup:
        if not (isinstance(text, str) and all(isinstance(v, str | None) for v in (latex, html))):
            raise TypeError("Markup takes strings as its text, latex and html.")
        made = super().__new__(cls, _CONTROL.sub(" ", text))
        made.latex, made.html = (text, text) if latex is None and html is None else (latex, html)
        return made

    def __repr__(self) -> str:
        return f"Markup({str(self)!r}, latex={self.latex!r}, html={self.html!r})"


def one_line(value: object) -> str:
    return value if isinstance(value, Markup) else _CONTROL.sub(" ", str(value))


def _pieces(text: str) -> tuple[str, ...]:
    return getattr(text, "_pieces", ()) or (text,)


def joined(parts: Iterable[str], between: str = "") -> str:
    """``between.join(parts)``, in which markup stays markup and text stays text."""
    pieces = [piece for part in parts for piece in (between, *_pieces(one_line(part)))][1:]
    if not any(isinstance(piece, Markup) for piece in pieces):
        return "".join(pieces)
    whole = Markup("".join(pieces))
    whole._pieces = tuple(pieces)
    return whole


def rendered(text: str, language: str, escape: Callable[[str], str]) -> str:
    """``text`` in "latex" or "html": its markup as it is, and the rest escaped."""
    versions = ((piece, getattr(piece, language, None)) for piece in _pieces(text))
    return "".join(escape(str(piece)) if own is None else own for piece, own in versions)


class Run(NamedTuple):
    """Text in one font. ``styles`` may hold "bold", "italic", "sup" and "sub"."""

    text: str
    styles: frozenset[str] = frozenset()


class _Runs(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.runs: list[Run] = []
        self._open: list[str] = []

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "br":
            self.handle_data(" ")
        elif tag in _STYLES:
            self._open.append(_STYLES[tag])

    def handle_endtag(self, tag: str) -> None:
        if _STYLES.get(tag) in self._open:
            self._open.remove(_STYLES[tag])

    def handle_data(self, data: str) -> None:
        self.runs.append(Run(one_line(data), frozenset(self._open)))


def runs(text: str) -> list[Run]:
    """``text`` for the formats that know fonts but read neither LaTeX nor HTML."""
    found = []
    for piece in filter(None, _pieces(text)):
        if (html := getattr(piece, "html", None)) is None:
            found.append(Run(str(piece)))
            continue
        parser = _Runs()
        parser.feed(html)
        parser.close()
        found += parser.runs
    return found
