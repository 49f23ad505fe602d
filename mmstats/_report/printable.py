"""What summaries and tables share: five output formats, and display in Jupyter."""

from __future__ import annotations

from mmstats._report.grid import Page
from mmstats._report.html import to_html
from mmstats._report.latex import to_latex
from mmstats._report.text import to_csv, to_markdown, to_text


class Printable:
    """Renders the page that a subclass lays out."""

    def _page(self) -> Page:
        raise NotImplementedError

    def as_text(self) -> str:
        """Fixed-width text, as ``print`` shows it.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().as_text())
        """
        return to_text(self._page())

    def as_html(self) -> str:
        """An HTML fragment that takes its colours from the page around it.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().as_html())
        """
        return to_html(self._page())

    def as_latex(self) -> str:
        """LaTeX that needs only the booktabs package.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().as_latex())
        """
        return to_latex(self._page())

    def as_markdown(self) -> str:
        """Markdown pipe tables.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().as_markdown())
        """
        return to_markdown(self._page())

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run gets a leading apostrophe.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().as_csv())
        """
        return to_csv(self._page())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
