"""The rules of the architecture that an import contract cannot hold."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import mmstats
from tests.support import saved

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text()
    for path in sorted((ROOT / "mmstats").rglob("*.py"))
}
TREES = {name: ast.parse(source) for name, source in SOURCES.items()}


def nodes(kind, *packages):
    chosen = (name for name in TREES if name.startswith(packages or "mmstats"))
    return [(name, n) for name in chosen for n in ast.walk(TREES[name]) if isinstance(n, kind)]


def test_no_modules_import_each_other_in_a_circle():
    needs = {name: set() for name in TREES}
    for name, node in nodes(ast.ImportFrom):
        for alias in node.names if node.module in TREES else ():
            member = f"{node.module}.{alias.name}"
            needs[name].add(member if member in TREES else node.module)
    assert "mmstats._losses.base" in needs["mmstats._solvers.objective"]
    graphlib.TopologicalSorter(needs).prepare()


def test_only_the_losses_know_one_class_of_loss_from_another():
    losses = {node.name for _, node in nodes(ast.ClassDef, "mmstats._losses")}
    assert {"Check", "PoissonLoss"} <= losses
    for name, call in nodes(ast.Call):
        if getattr(call.func, "id", "") in ("isinstance", "issubclass") and "_losses" not in name:
            assert not losses & set(re.findall(r"\w+", ast.unparse(call.args[1]))), name


def test_no_class_is_made_at_run_time():
    for name, call in nodes(ast.Call):
        assert not (getattr(call.func, "id", "") == "type" and len(call.args) == 3), name


def test_no_result_reads_a_private_member_of_a_model():
    for name, node in nodes(ast.Attribute, "mmstats._results", "mmstats._report.drawing"):
        assert not re.search(r"\bmodel\._", ast.unparse(node)), name


def public_functions():
    owners = [mmstats, *(getattr(mmstats, name) for name in mmstats.__all__)]
    owners = [each for each in owners if each is mmstats or isinstance(each, type)]
    owners += [saved.fitted(kind) for kind in ("l2e-fit", "quantiles", "curves", "cox-fit", "cv")]
    for owner in [*owners, owners[-1].path]:
        for name in (name for name in dir(owner) if not name.startswith("_")):
            function = getattr(owner, name, None)
            if inspect.isroutine(function) and str(getattr(function, "__module__", "")).startswith(
                "mmstats"
            ):
                yield function


@pytest.mark.filterwarnings("ignore::mmstats.MMStatsWarning")
def test_every_public_function_shows_its_real_arguments():
    functions = list(public_functions())
    assert len(functions) > 100
    for function in functions:
        kinds = {each.kind.name for each in inspect.signature(function).parameters.values()}
        assert not kinds & {"VAR_KEYWORD", "VAR_POSITIONAL"}, function
