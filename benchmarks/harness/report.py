"""Turns measured records into lines of text, a Markdown table and a plot."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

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


def markdown(groups: list[Record]) -> str:
    """A table for each group, under the machine that measured it."""
    lines: list[str] = []
    machine = None
    for group in groups:
        lines += [f"### {group['title']}", ""]
        if group["machine"] != machine:
            machine = group["machine"]
            lines += [f"Measured on {machine}.", ""]
        lines += [f"`python -m benchmarks {group['name']}`", ""]
        table = [HEADER, ["---"] * len(HEADER), *(r for case in group["cases"] for r in rows(case))]
        lines += ["| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in table]
        lines.append("")
    return "\n".join(lines)


def update_page(page: Path, groups: list[Record]) -> None:
    """Rewrite what lies between the page's two markers, adding them if need be."""
    start, end = "<!-- results -->", "<!-- /results -->"
    text = page.read_text(encoding="utf-8") if page.exists() else "# Performance\n"
    if start not in text:
        text += f"\n{start}\n{end}\n"
    block = f"{start}\n{markdown(groups)}\n{end}"
    text = re.sub(f"{start}.*{end}", lambda _: block, text, flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")


def plot(path: Path, groups: list[Record]) -> None:
    """Each case's ratio to the fastest of the peers that it is meant to beat."""
    from matplotlib.figure import Figure

    labels, rivals = [], []
    for case in (case for group in groups if not group["optional"] for case in group["cases"]):
        timed = [p for p in case["peers"] if "ratio" in p and (p["goal"] or p["target"] or 0) >= 1]
        if timed:
            rivals.append(min(timed, key=lambda peer: peer["ratio"]))
            labels.append(f"{case['name']}  |  {rivals[-1]['name']}")
    if not rivals:
        return
    figure = Figure(figsize=(10, 1.3 + 0.26 * len(rivals)), layout="constrained")
    ax = figure.subplots()
    places = range(len(rivals))
    ratios = [peer["ratio"] for peer in rivals]
    colors = ["#0072B2" if ratio >= 1 else "#D55E00" for ratio in ratios]
    ax.barh(places, [ratio - 1 for ratio in ratios], left=1, color=colors, height=0.65)
    aims = [peer["goal"] or peer["target"] for peer in rivals]
    for place, peer, aim in zip(places, rivals, aims, strict=True):
        text = ("> " if peer["outcome"] == "stopped" else "") + _ratio(peer["ratio"])
        ax.text(1.1 * max(peer["ratio"], aim), place, text, va="center", fontsize=8)
    ax.plot(aims, places, "|", color="#E69F00", markersize=13, markeredgewidth=2, label="goal")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="time of the fastest peer ÷ time of mmstats")
    ax.set(xlim=(min(*ratios, 1) / 2, 2.5 * max(*ratios, *aims)), ylim=(len(rivals) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_yticks(places, labels, fontsize=8)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)
