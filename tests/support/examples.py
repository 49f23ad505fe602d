"""Runs the manual's examples, and holds each to the output and the picture under it.

A Python block runs as a notebook cell does, and the blocks of a page share their names. What it
prints, mmstats' warnings and its last expression go in a ``text`` block under it. What it draws
goes in the PNG file that is linked next. To write both:

    python -m tests.support.examples [--all] [PAGE ...]
"""

import argparse
import ast
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from PIL import Image

from mmstats.errors import MMStatsWarning

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?P<block>\n```text\n(?P<shown>.*?)^```\n|)"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![A-Za-z\d])(-?\d+(?:\.(\d+))?(?:e([-+]?\d+))?)")
# The day, and what follows the machine's rounding.
VOLATILE = re.compile(r"Date: +\w+, \d+ \w+ \d+|(Iterations:|Optimality:|optimality=) *[-+.\de]+")


def agree(shown, real):
    """Whether two outputs are the same but for spaces, the length of rules and the last digit."""

    def parts(text):
        text = re.sub(r"([-=─])\1{2,}", r"\1\1\1", VOLATILE.sub("", text))
        return "".join(NUMBER.sub("#", text).split()), NUMBER.findall(text)

    def close(one, other):
        text, decimals, power = one
        last = 10.0 ** (int(power or 0) - len(decimals)) if decimals else 0.0
        slack = 1.01 * last + 1e-4 * abs(float(text)) * bool(decimals) + 1e-10
        return abs(float(text) - float(other[0])) <= slack

    (words, numbers), (real_words, real_numbers) = parts(shown), parts(real)
    return words == real_words and all(map(close, numbers, real_numbers))


def describe(figure):
    """A picture's labels and ranges. They are kept in its file, as pixels differ by version."""
    return "\n".join(
        f"{ax.get_title()}; {ax.get_xlabel()}; {ax.get_ylabel()}; {len(ax.lines)} lines; "
        + " ".join(f"{limit:.3e}" for limit in ax.dataLim.extents)
        for ax in figure.axes
    )


def is_drawing(value):
    """Axes end many a cell, and their names are no part of its output."""
    if isinstance(value, np.ndarray | list) and len(value):
        return is_drawing(value[0])
    return isinstance(value, Artist)


def run_cell(code, filename, names):
    """What a notebook would show as text."""
    body, printed = ast.parse(code, filename).body, io.StringIO()
    last = body.pop() if isinstance(body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("always", MMStatsWarning)
        elsewhere = warnings.showwarning

        def show(message, category, *place):
            if issubclass(category, MMStatsWarning):
                print(textwrap.fill(f"{category.__name__}: {message}", 88))
            else:
                elsewhere(message, category, *place)

        warnings.showwarning = show
        exec(compile(ast.Module(body, []), filename, "exec"), names)
        value = last and eval(compile(ast.Expression(last.value), filename, "eval"), names)
        if value is not None and not is_drawing(value):
            print(repr(value))
    lines = printed.getvalue().strip("\n").splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines)


@dataclass
class Example:
    page: Path
    found: re.Match
    line: int
    output: str
    figure: object
    wrote: bool

    @property
    def picture(self):
        return self.found["picture"] and self.page.parent / self.found["picture"]

    def output_holds(self):
        return agree(self.found["shown"] or "", self.output)

    def picture_holds(self):
        if not (self.figure and self.picture):
            return not (self.figure or self.picture)
        if not self.picture.exists():
            return False
        with Image.open(self.picture) as image:
            return agree(image.info.get("Description", ""), describe(self.figure))

    def faults(self):
        where = f"{self.page.name}:{self.line}"
        if not self.output_holds():
            yield f"{where} shows\n{self.found['shown'] or ''}but prints\n{self.output}"
        if not (self.output or self.figure or self.wrote):
            yield f"{where} prints, draws and writes nothing."
        if not self.picture_holds():
            yield f"{where} needs one linked PNG file under it, of what it draws."


def run(page):
    """The page's examples, run in an empty folder, since they write files."""
    matplotlib.use("Agg")
    text, names, examples = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        for found in EXAMPLE.finditer(text):
            line, files = text.count("\n", 0, found.start("code")), set(Path().iterdir())
            try:
                # The padding gives a traceback the page's own line numbers.
                output = run_cell("\n" * line + found["code"], str(page), names)
                assert len(plt.get_fignums()) < 2, f"{page.name}:{line} draws several figures."
                figure = plt.gcf() if plt.get_fignums() else None
            finally:
                plt.close("all")
            wrote = set(Path().iterdir()) != files
            examples.append(Example(page, found, line, output, figure, wrote))
    return examples


def refresh(page, everything=False):
    """Rewrite the outputs and pictures that no longer hold, and return what is left to mend."""
    text, left = page.read_text(encoding="utf-8"), []
    for example in reversed(run(page)):
        if everything or not example.output_holds():
            start, end = example.found.span("block")
            block = f"\n```text\n{example.output}```\n" if example.output else ""
            text = text[:start] + block + text[end:]
        if bool(example.figure) != bool(example.picture):
            left.append(f"{page}:{example.line}: a figure and a link to a PNG file go together.")
        elif example.figure and (everything or not example.picture_holds()):
            example.picture.parent.mkdir(exist_ok=True)
            notes = {"Description": describe(example.figure), "Software": None}
            example.figure.savefig(example.picture, dpi=100, bbox_inches="tight", metadata=notes)
    page.write_text(text, encoding="utf-8")
    return left


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the examples' outputs and pictures.")
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--all", action="store_true", help="also those that still hold")
    given = parser.parse_args()
    left = [fault for page in given.pages for fault in refresh(page.resolve(), given.all)]
    raise SystemExit("\n".join(left) or 0)
