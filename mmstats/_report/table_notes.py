"""The notes that a side-by-side table writes for itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from mmstats._report import statistics
from mmstats._report.markup import Markup, joined
from mmstats._report.table_head import Columns
from mmstats._report.table_rows import clustering
from mmstats._report.terms import Labels

BELOW = {"se": "Standard errors", "t": "Test statistics", "p": "p-values", "ci": "intervals"}
IN_PARENTHESES = "in parentheses."
_ERRORS = {
    "nonrobust": "classical",
    "cluster": "clustered",
    "robust": "heteroskedasticity-robust",
    **{f"HC{n}": f"heteroskedasticity-robust (HC{n})" for n in range(4)},
    **{f"CR{n}": f"clustered (CR{n})" for n in range(4)},
    "nid": "Hendricks-Koenker sandwich",
}


def legend(below: str | None, alpha: float, levels: list[float]) -> list[str]:
    sentences = []
    if below == "ci":
        sentences.append(f"{100 * (1 - alpha):g}% confidence intervals in brackets.")
    elif below:
        sentences.append(f"{BELOW[below]} {IN_PARENTHESES}")
    if levels:
        marks = (f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
        sentences.append(", ".join(marks) + ".")
    return [" ".join(sentences)] if sentences else []


def _where(columns: Columns, places: Sequence[int]) -> str:
    """Some columns by their headings, as in " in (1), (3)–(5)"; nothing if they are all."""
    if len(places) == len(columns.flat):
        return ""
    names: list[str] = []
    if columns.numbered:
        for _, pairs in groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
            run = [columns.numbers[place] for _, place in pairs]
            names += [f"{run[0]}–{run[-1]}"] if len(run) > 2 else run
    else:
        start = 0
        for name, model in zip(columns.names, columns.models, strict=True):
            own = [each.label for at, each in enumerate(model, start) if at in places]
            names += [name] if len(own) == len(model) else [joined([name, a], " ") for a in own]
            start += len(model)
    return joined([" in ", joined(names, ", ")])


def _located(columns: Columns, remarks: Iterable[Iterable[str]]) -> list[str]:
    """Each distinct remark, given for each column, with the columns of which it holds."""
    places: dict[str, list[int]] = {}
    for place, own in enumerate(remarks):
        for remark in filter(None, own):
            places.setdefault(remark, []).append(place)
    return [joined([remark, _where(columns, at)]) for remark, at in places.items()]


def _sentences(parts: Iterable[str]) -> list[str]:
    sentences = [joined([part, "."]) for part in parts]
    return [joined(sentences, " ")] if sentences else []


def journal_legend(
    below: str | None, alpha: float, levels: list[float], errors: list[str], shared: bool
) -> list[str]:
    """`legend` with the kinds of ``errors``, and with its stars as superscripts."""
    lines, listing = legend(below, alpha, []), joined(errors, "; ")
    if below == "se" and shared and " by " not in listing:
        lines = [f"{listing[0].upper()}{listing[1:]} standard errors {IN_PARENTHESES}"]
    elif below == "se" and shared:
        lines = [joined(["Standard errors, ", errors[0], f", {IN_PARENTHESES}"])]
    elif below == "se" and errors:
        lines = [joined([f"Standard errors are {IN_PARENTHESES} They are ", listing, "."])]
    elif errors:
        lines = [joined([*lines, joined(["Standard errors are ", listing, "."])], " ")]
    marks = [
        Markup(
            f"{'*' * count} p<{level:g}",
            latex=f"$^{{{'*' * count}}}p<{np.format_float_positional(level)}$",
            html=f"{'*' * count}&nbsp;<i>p</i>&nbsp;&lt;&nbsp;{level:g}",
        )
        for count, level in enumerate(levels, start=1)
    ]
    return lines + _sentences([joined(marks, ", ")] if marks else [])


def kinds_of_errors(columns: Columns, labels: Labels) -> tuple[list[str], bool]:
    """Which covariance each column has, and whether all have the same."""

    def described(text: object) -> str:
        if text in (None, "none"):
            return ""
        kind, ways = clustering(str(text), labels)
        return joined([_ERRORS.get(kind, kind), *([" by ", ways] if ways else [])])

    kinds = [described(column.footer.get(statistics.ERRORS)) for column in columns.flat]
    return _located(columns, ([kind] for kind in kinds)), len(set(kinds)) == 1 and all(kinds)


def ratios(
    columns: Columns, exponentiated: list[bool], below: str | None, shown: list[str]
) -> list[str]:
    pairs = list(zip(columns.flat, exponentiated, strict=True))
    parts = _located(columns, ([column.ratio * shown] for column, shown in pairs))
    if parts and any(column.estimates["p_value"].notna().any() for column, on in pairs if on):
        parts.append("Errors are by the delta method, and tests" if below == "se" else "Tests")
        parts[-1] += " are against a ratio of 1"
    held = {term for column, on in pairs if on for term in column.auxiliary}
    if not held.isdisjoint(shown):
        parts.append("Cut points and dispersions are not exponentiated")
    return _sentences(parts)


def bases(columns: Columns, labels: Labels) -> list[str]:
    named = (
        [] if each.base is None else [joined(["The base class is ", labels.name(each.base)])]
        for each in columns.flat
    )
    return _sentences(_located(columns, named))


def cautions(columns: Columns) -> list[str]:
    return _sentences(_located(columns, (each.cautions for each in columns.flat)))


def failures(columns: Columns) -> list[str]:
    if columns.numbered:
        models = [(n, [each]) for n, each in zip(columns.numbers, columns.flat, strict=True)]
    else:
        models = list(zip(columns.names, columns.models, strict=True))
    failed = [name for name, model in models if not all(each.converged for each in model)]
    note = joined(["Not converged, so not the optimum: ", joined(failed, ", "), "."])
    return [note] if failed else []
