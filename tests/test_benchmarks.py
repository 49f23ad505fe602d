"""The benchmark harness tells the truth about its peers, and every case still runs."""

import importlib
import json
import shutil
import time

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import compare
from benchmarks.harness import Case, Data, Peer, publish, report, timing
from benchmarks.harness.measure import measure


@pytest.fixture(autouse=True)
def no_repeats(monkeypatch):
    monkeypatch.setattr(timing, "BUDGET_SECONDS", 1e-9)


def outcomes(*peers, ours=1.0):
    case = Case(
        "work",
        lambda: Data(X=np.arange(6.0).reshape(3, 2), k=2),
        lambda data: ours,
        peers,
        objective=lambda data, estimates: np.ravel(estimates)[-1],
    )
    return measure(case)


def test_each_outcome_of_a_python_peer_is_told_apart():
    record = outcomes(
        Peer("same", lambda data: 1 + 1e-9),
        Peer("short", lambda data: 1.1),
        Peer("better", lambda data: 0.9),
        Peer("timed", lambda data: 0.0, same_objective=False),
        Peer("not installed", lambda data: 1.0, needs="benchmarks.no_such_peer"),
        Peer("failed", lambda data: 1 / 0),
        Peer("stopped", lambda data: time.sleep(60), limit=0.01),
    )
    assert [peer["outcome"] for peer in record["peers"]] == [p["name"] for p in record["peers"]]
    assert "not installed: benchmarks.no_such_peer" in str(report.rows(record))


def test_a_nan_of_ours_is_no_agreement():
    assert outcomes(Peer("peer", lambda data: 1.0), ours=np.nan)["peers"][0]["outcome"] == "better"


def test_an_absent_r_is_reported(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert outcomes(Peer("R", "1"))["peers"][0]["outcome"] == "not installed"


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_arrays_reach_r_and_come_back():
    data = Data(X=np.arange(6.0).reshape(3, 2), k=2)
    _, estimates = timing.time_r(Peer("R", "Z[-1, ]", setup="Z <- k * X"), data, cpu=True, limit=60)
    np.testing.assert_array_equal(estimates, 2 * data.X[1:])
    record = outcomes(Peer("a", "1", "nosuchpackage"), Peer("b", "stop('broken')"))
    assert [peer["outcome"] for peer in record["peers"]] == ["not installed", "failed"]


def test_peak_memory_counts_the_design_and_what_the_fit_allocates():
    case = Case("copy", lambda: Data(X=np.ones((50_000, 4))), lambda d: d.X.copy(), memory=1.5)
    record = measure(case)
    assert record["figures"][0]["value"] == pytest.approx(2, abs=0.05)
    assert "MISSED" in str(report.rows(record))


def test_saving_replaces_the_ranges_and_keeps_the_prose(tmp_path):
    pages = [tmp_path / "README.md", tmp_path / "docs" / "performance.md"]
    for page in pages:
        page.parent.mkdir(exist_ok=True)
        page.write_text("Before\n<!-- speed -->\nstale\n<!-- /speed -->\nAfter\n")

    def case(*ratios):
        peers = [{"name": "R lmrob", "ratio": ratio, "outcome": "timed"} for ratio in ratios]
        peers.append({"name": "R lmrob", "outcome": "failed", "detail": "Error in lmrob.S"})
        return outcomes() | {"name": "L2E", "peers": peers}

    group = {"name": "l2e", "machine": "m", "cases": [case(17.6, 90.0), case(0.52)]}
    command.save(group, tmp_path)
    for page in pages:
        text = page.read_text(encoding="utf-8")
        assert text.startswith("Before") and text.endswith("After\n") and "stale" not in text
        assert "| 0.52–18 | 2 |" in text
    rows = (tmp_path / "docs" / "data" / "performance.csv").read_text()
    assert len(rows.splitlines()) == 6 and "Error" not in rows
    assert json.loads((tmp_path / "benchmarks" / "results" / "l2e.json").read_text()) == group
    assert pages[1].with_suffix(".png").exists()


def test_the_manual_gives_the_ranges_of_the_kept_results():
    for path, text in publish.texts(command.ROOT).items():
        assert path.read_text(encoding="utf-8") == text, "python -m benchmarks.harness.publish"
    assert all(publish.rivals(line, publish.kept(command.ROOT)) for line in publish.LINES)


@pytest.mark.filterwarnings("ignore::mmstats.errors.MMStatsWarning")
@pytest.mark.parametrize("group", command.GROUPS)
def test_every_case_runs_at_a_small_size(group):
    ran = 0
    for case in importlib.import_module(f"benchmarks.cases.{group}").cases(True):
        data = case.data()
        estimates = case.ours(data)
        assert case.objective is None or np.isfinite(case.objective(data, estimates)), case.name
        ran += 1
    assert ran


def test_a_comparison_of_commits_names_what_was_lost():
    def cases(**rows):
        return {name: {"seconds": took, "objective": end} for name, (took, end) in rows.items()}

    old = cases(same=(1, -2), slow=(1, 2), worse=(1, -2), lost=(1, 2), gone=(1, None))
    runs = [
        cases(same=(took, -2), slow=(1.5, 2), worse=(0.1, -1.9), lost=(1, np.nan), added=(1, 2))
        for took in (3, 1.1)
    ]
    found = {
        line.split()[-1]: lost for line, lost in compare.verdicts(old, compare.fastest(runs), 0.2)
    }
    assert found == {
        "same": "",
        "slow": "SLOWER",
        "worse": "HIGHER OBJECTIVE",
        "lost": "HIGHER OBJECTIVE",
        "gone": "FAILS",
        "added": "",
    }
