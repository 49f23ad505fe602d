"""Writes the kept results into the manual: ranges on a page and in a plot, every row in a file."""

import csv
import io
import json
import re
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.measure import Record


class Line(NamedTuple):
    """A range of ratios: for each case that matches, that to the fastest peer that matches.

    ``cases`` is a pattern for "group: case". A ``headline`` is in the README too.
    """

    work: str
    against: str
    cases: str
    peers: str
    headline: bool = False


EXACT = r"(quantile|unkind|small): exact quantile, (?!500 ×|2,000 ×)"
WIDE_LASSO, PANEL = "penalized: lasso path", "absorbed: (least squares|Poisson|logit)"
LINES = (
    Line("Exact quantile, from 5,000 rows", "R's rq", EXACT, "R rq", True),
    Line("Exact quantile, up to 2,000 rows", "R's rq", "small: exact.* (500|2,000) ×", "R", True),
    Line("Exact quantile with errors", "statsmodels", "formula: .*errors", "stats", True),
    Line("Exact quantile, many levels", "R's sparse rq", "(formula|absorbed): exact", "R rq, sfn"),
    Line("19 quantiles with errors", "R's rq", "quantile: 19 quantiles with errors", "R rq"),
    Line("Smoothed quantile", "R's conquer", "quantile: smoothed", "R conquer$", True),
    Line("Instrumented quantile", "R's rq on a grid of 100", "instrumented_quantile:", "R rq"),
    Line("Censored quantile", "R's crq", "censored: (Powell|Peng)", "R crq"),
    Line("Quantile bootstrap", "R's quantreg, conquer", "bootstrap:", "R"),
    Line("L2E", "R's lmrob, another robust fit", "(l2e|unkind): L2E", "R lmrob", True),
    Line("Huber, logit", "statsmodels", "likelihood: (Huber|Logit)", "statsmodels"),
    Line("Multinomial", "glmnet, scikit-learn", "likelihood: Multinomial", "R glmnet|scikit", True),
    Line("GLM", "statsmodels", "choices: GLM", "statsmodels"),
    Line("Ordered, conditional logit", "R's polr, clogit", "choices: (Ordered|Cond)", "R"),
    Line("Tobit", "R's AER", "censored: Tobit", "R"),
    Line("Cox", "R's coxph", "likelihood: Cox", "R coxph"),
    Line("Absorbed least squares, Poisson, logit", "R's fixest", PANEL, "R fixest", True),
    Line("Absorbed least squares, Poisson, logit", "pyfixest", PANEL, "pyfixest"),
    Line("Absorbed two-stage least squares", "R's fixest", "instruments: 2SLS", "R fixest"),
    Line("Lasso path, 5,000 columns", "glmnet, equally accurate", WIDE_LASSO, "R glmnet.*1e-11"),
    Line("Lasso path, 5,000 columns", "glmnet's default", WIDE_LASSO, "R glmnet.*1e-07", True),
    Line("Lasso path, 50 columns", "glmnet's default", "small: lasso", "R glmnet.*1e-07", True),
    Line("Lasso, SCAD and MCP paths", "skglm", r"penalized: \w+ path", "skglm"),
    Line("Cross-validated quantile lasso", "R's conquer", "penalized: cross", "R conquer"),
    Line("Conley's errors", "R's fixest", "dependent: Conley", "R fixest"),
    Line("Total-variation curve", "R's rqss", "shapes: tv", "R rqss"),
)


def kept(root: Path) -> list[Record]:
    """The saved groups. Other studies keep their figures in the same folder."""
    files = sorted((root / "benchmarks" / "results").glob("*.json"))
    found = [json.loads(file.read_text(encoding="utf-8")) for file in files]
    return [each for each in found if isinstance(each, dict) and {"machine", "cases"} <= set(each)]


def rivals(line: Line, groups: list[Record]) -> list[Record]:
    """The fastest of the line's peers in each of its cases, from our worst ratio to our best."""
    found = []
    for group in groups:
        for case in group["cases"]:
            timed = [p for p in case["peers"] if "ratio" in p and re.match(line.peers, p["name"])]
            if timed and re.match(line.cases, f"{group['name']}: {case['name']}"):
                found.append(min(timed, key=lambda peer: peer["ratio"]))
    return sorted(found, key=lambda peer: peer["ratio"])


def _span(peers: list[Record]) -> str:
    ends = [f"{float(f'{peer:.2g}'):g}" for peer in (peers[0]["ratio"], peers[-1]["ratio"])]
    return "–".join(dict.fromkeys(ends)) + "+" * (peers[-1]["outcome"] == "stopped")


def ranges(groups: list[Record], headlines: bool) -> str:
    rows = ["| work | against | times as fast | cases |", "|---|---|--:|--:|"]
    for line in LINES:
        if (line.headline or not headlines) and (found := rivals(line, groups)):
            rows.append(f"| {line.work} | {line.against} | {_span(found)} | {len(found)} |")
    return "\n".join(rows)


def every_row(groups: list[Record]) -> str:
    """A CSV row for each peer and for each other figure of each case."""
    columns = "group case seconds passes against its_seconds ratio outcome excess figure value"
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns.split(), "machine"], lineterminator="\n")
    writer.writeheader()
    for group in groups:
        for case in group["cases"]:
            ours = {"group": group["name"], "case": case["name"], "machine": group["machine"]}
            ours |= {"seconds": case["seconds"], "passes": case["passes"]}
            rows = [
                {"against": peer["name"], "its_seconds": peer.get("seconds")}
                | {name: peer.get(name) for name in ("ratio", "outcome", "excess")}
                for peer in case["peers"]
            ]
            rows += [{"figure": each["label"], "value": each["value"]} for each in case["figures"]]
            for row in rows or [{}]:
                cells = (ours | row).items()
                writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in cells})
    return text.getvalue()


def texts(root: Path) -> dict[Path, str]:
    """What each file should hold. A page changes only between its two markers."""
    groups = kept(root)
    files = {root / "docs" / "data" / "performance.csv": every_row(groups)}
    for page, headlines in {root / "README.md": True, root / "docs/performance.md": False}.items():
        before, rest = page.read_text(encoding="utf-8").split("<!-- speed -->")
        table = f"<!-- speed -->\n\n{ranges(groups, headlines)}\n\n"
        files[page] = before + table + rest[rest.index("<!-- /speed -->") :]
    return files


def plot(path: Path, groups: list[Record]) -> None:
    """A dot for each case of each line."""
    from matplotlib.figure import Figure

    lines = {line: found for line in LINES if (found := rivals(line, groups))}
    figure = Figure(figsize=(9, 1 + 0.25 * len(lines)), layout="constrained")
    ax = figure.subplots()
    for place, found in enumerate(lines.values()):
        ratios = [peer["ratio"] for peer in found]
        colors = ["#0072B2" if ratio >= 1 else "#D55E00" for ratio in ratios]
        ax.hlines(place, ratios[0], ratios[-1], color="0.75", zorder=1)
        ax.scatter(ratios, [place] * len(ratios), c=colors, s=22)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time ÷ mmstats' time")
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_yticks(range(len(lines)), [f"{n.work}  |  {n.against}" for n in lines], fontsize=8)
    figure.savefig(path, dpi=100)


def publish(root: Path) -> None:
    for path, text in texts(root).items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
    plot(root / "docs" / "performance.png", kept(root))


if __name__ == "__main__":
    publish(Path(__file__).parents[2])
