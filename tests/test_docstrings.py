"""Every public function and method has a docstring with an example, and each example runs.

An example may use ``mmstats``, ``np`` and ``pd`` without importing them. It need not show its
output; one that does must be right, up to spaces and the last digit.
"""

import doctest
import inspect
import pkgutil
import re
from importlib import import_module

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mmstats
from mmstats._report.printable import Printable

NUMBER = re.compile(r"(?<![A-Za-z\d])-?\d+\.?(\d*)(?:e([-+]?\d+))?")
# Classes of the results layer that no public call returns.
INTERNAL = {"PartMember"}


def classes_of(package):
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        for name, value in vars(import_module(found.name)).items():
            if inspect.isclass(value) and value.__module__ == found.name and name[0] != "_":
                yield value


def public_docstrings():
    """By name. An override with no docstring has that of the method it replaces, as in help()."""
    modules = (mmstats, mmstats.penalties, mmstats.datasets, mmstats.sklearn)
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    found = {
        f"{each.__module__}.{each.__name__}": inspect.getdoc(each)
        for each in filter(inspect.isfunction, exported)
    }
    kinds = [*filter(inspect.isclass, exported), *classes_of(import_module("mmstats._results"))]
    kinds += [k for k in classes_of(import_module("mmstats._report")) if issubclass(k, Printable)]
    for base in {base for kind in kinds for base in kind.__mro__}:
        if base.__module__.startswith("mmstats") and base.__name__ not in INTERNAL:
            for name, value in vars(base).items():
                if name[0] != "_" and inspect.isfunction(getattr(value, "__func__", value)):
                    found[f"{base.__name__}.{name}"] = inspect.getdoc(getattr(base, name))
    for kind in filter(inspect.isclass, exported):
        if ">>>" in (kind.__doc__ or ""):
            found[kind.__name__] = inspect.getdoc(kind)
    return {name: found[name] or "" for name in sorted(found)}


DOCSTRINGS = public_docstrings()
# One name for each text, so that an inherited example runs once.
EXAMPLES = {text: name for name, text in DOCSTRINGS.items() if ">>>" in text}


class UpToRounding(doctest.OutputChecker):
    """Other versions of NumPy and pandas space, round and name their types differently."""

    def check_output(self, want, got, optionflags):
        flags = optionflags | doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if not want or super().check_output(want, got, flags):
            return True
        shown, real = list(NUMBER.finditer(want)), list(NUMBER.finditer(got))
        return 0 < len(shown) == len(real) and all(
            abs(float(a[0]) - float(b[0])) <= 1.01 * last_digit(a) + 1e-4 * abs(float(a[0]))
            for a, b in zip(shown, real, strict=True)
        )


def last_digit(number):
    return 10.0 ** (int(number[2] or 0) - len(number[1])) if number[1] else 0.0


def test_the_search_finds_functions_methods_and_parts():
    assert {"mmstats.ols", "QuantReg.fit", "Results.bootstrap", "Table.save"} <= DOCSTRINGS.keys()
    assert {"Curves.curve_band", "LogisticClassifier.predict"} <= DOCSTRINGS.keys()


def test_a_wrong_output_fails():
    agree = UpToRounding().check_output
    assert agree("0.561\n", "np.float64(0.56018)\n", 0)
    assert not agree("0.563\n", "0.560\n", 0)
    assert not agree("3\n", "4\n", 0)
    assert not agree("True\n", "False\n", 0)


def test_every_public_callable_has_an_example():
    assert not [name for name, text in DOCSTRINGS.items() if ">>>" not in text]


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.get)
def test_the_example_runs(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {"mmstats": mmstats, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, EXAMPLES[text], None, None)
    report = []
    try:
        outcome = doctest.DocTestRunner(UpToRounding(), False).run(example, out=report.append)
    finally:
        plt.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)
