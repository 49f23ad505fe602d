"""Turns measured records into lines of text for the terminal."""

import textwrap
from collections.abc import Iterator

from benchmarks.harness.measure import Record

HEADER = (
    "work",
    "mmstats",
    "passes",
    "against",
    "its time",
    "ratio",
    "target",
    "goal",
    "objective",
)
_WIDTHS = (0, 9, 6, 30, 9, 9, 15, 15, 0)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 1 else f"{_number(1000 * seconds)} ms"


def _ratio(ratio: float) -> str:
    return f"{_number(ratio)}×" if ratio >= 1 else f"1/{_number(1 / ratio)}"


def _verdict(peer: Record, kind: str) -> str:
    if peer[kind] is None:
        return ""
    if "ratio" not in peer:
        return _ratio(peer[kind])
    return f"{_ratio(peer[kind])}, {'met' if peer['ratio'] >= peer[kind] else 'MISSED'}"


def _agreement(peer: Record) -> str:
    outcome = peer["outcome"]
    if "detail" in peer:
        return f"{outcome}: {textwrap.shorten(peer['detail'], 110, placeholder=' …')}"
    if outcome in ("short", "better"):
        whose = "the peer's is" if outcome == "short" else "OURS IS"
        return f"{whose} higher by {abs(peer['excess']):.0e}"
    return {"same": "same", "timed": "", "stopped": "peer stopped"}[outcome]


def _comparisons(record: Record) -> Iterator[list[str]]:
    for peer in record["peers"]:
        bound = "> " if peer["outcome"] == "stopped" else ""
        timed = "ratio" in peer
        yield [
            peer["name"],
            bound + _time(peer["seconds"]) if timed else "",
            bound + _ratio(peer["ratio"]) if timed else "",
            _verdict(peer, "target"),
            _verdict(peer, "goal"),
            _agreement(peer),
        ]
    for figure in record["figures"]:
        most, value = figure["at_most"], figure["value"]
        target = "" if most is None else f"≤ {most:g}, {'met' if value <= most else 'MISSED'}"
        yield [figure["label"], "", _number(value), target, "", ""]


def rows(record: Record) -> list[list[str]]:
    """The cells under ``HEADER``: a row for each peer or figure, the case named in the first."""
    warned = f" (warns: {', '.join(record['warnings'])})" if record["warnings"] else ""
    passes = "" if record["passes"] is None else _number(record["passes"])
    ours = [record["name"] + warned, _time(record["seconds"]), passes]
    comparisons = list(_comparisons(record)) or [[""] * 6]
    return [(["", "", ""] if i else ours) + cells for i, cells in enumerate(comparisons)]


def text_line(cells: list[str] | tuple[str, ...]) -> str:
    """A row for the terminal, under its case's name."""
    line = "  ".join(cell.ljust(width) for cell, width in zip(cells[1:], _WIDTHS[1:], strict=True))
    return (f"{cells[0]}\n" if cells[0] else "") + f"    {line}".rstrip()
