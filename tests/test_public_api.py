"""Released names and arguments stay. After adding some: ``python -m tests.test_public_api``."""

import inspect
import json
import re
import warnings
from functools import partial
from pathlib import Path

import mmstats
from tests.support import saved
from tests.support.catalog import MODELS, sample

RECORD = Path(__file__).with_name("public_api.json")


def arguments(value):
    """In order, with ``*`` before the names that can only be given by keyword."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (each for each in parameters if each.name != "self" and "VAR" not in each.kind.name)
    return ["*" * (each.kind is each.KEYWORD_ONLY) + each.name for each in named]


def positional(names):
    return [name for name in names if not name.startswith("*")]


def refuses(call, keyword):
    """A call names the first keyword that it does not know, so a second one spares the work."""
    try:
        call(**{keyword: None, "_unknown": None})
    except Exception as error:
        return isinstance(error, TypeError) and f"keyword argument {keyword!r}" in str(error)
    raise AssertionError(f"{call} takes any keyword.")


def accepted(method, vocabulary, *given):
    """`arguments`, found by trial, as a signature does not show what ``**options`` takes."""
    call, spelt = partial(method, *given), arguments(method)
    assert refuses(call, "_unknown"), method
    documented = re.findall(r"``(\w+)``", method.__doc__ or "")
    tried = {*vocabulary, *documented, *(name.lstrip("*") for name in spelt)} - {*spelt}
    return positional(spelt) + [f"*{name}" for name in sorted(tried) if not refuses(call, name)]


def class_members(kind, probed=()):
    ours = (base for base in kind.__mro__ if base.__module__.startswith("mmstats"))
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return {name: arguments(getattr(kind, name)) for name in sorted(names)} | dict(probed)


def instance_members(instance, vocabulary):
    found = {}
    for name in (name for name in dir(instance) if not name.startswith("_")):
        try:
            value = getattr(instance, name)
        except (AttributeError, ValueError):  # It says why it has no value here.
            value = None
        if name.startswith("plot") and value:
            found[name] = accepted(value, vocabulary)
        else:
            found[name] = arguments(value) if inspect.isroutine(value) else []
    return found


def model_members(spec, vocabulary):
    model = spec.build("x + z", sample())
    needs = {"fit": (), "fit_regularized": (), "fit_path": (), "fit_constrained": ("z = 0",)}
    needs["from_formula"] = (model.formula, sample())
    probed = {name: accepted(getattr(model, name), vocabulary, *needs[name]) for name in needs}
    if spec.shapes:
        shaped = spec.build("x + increasing(dose)", sample())
        probed["fit, with shape terms"] = accepted(shaped.fit, vocabulary)
    return {f"mmstats.{type(model).__name__}": class_members(type(model), probed)}


def surface(vocabulary):
    """``vocabulary`` holds the keywords to try, beside those that a method itself shows."""
    found = {}
    for module in (mmstats, mmstats.penalties, mmstats.datasets, mmstats.sklearn):
        values = {name: getattr(module, name) for name in module.__all__}
        found[module.__name__] = {name: arguments(value) for name, value in values.items()}
        for name, value in values.items():
            if isinstance(value, type) and (own := class_members(value)):
                found[f"{module.__name__}.{name}"] = own
    for spec in MODELS.values():
        found |= model_members(spec, vocabulary)
    kinds = [kind for kind in saved.KINDS if kind.endswith("-fit")]
    kinds += ["quantiles", "cv", "refit", "curves", "grid", "ols-constrained", "shaped-quantiles"]
    objects = {kind: saved.fitted(kind) for kind in kinds}
    cv = objects["cv"]
    objects |= {"path": cv.path, "table": mmstats.table([cv]), "summary": cv.summary()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmstats.MMStatsWarning)
        return found | {name: instance_members(each, vocabulary) for name, each in objects.items()}


def recorded():
    """The record, and every keyword that it has for fitting or plotting."""
    record = json.loads(RECORD.read_text())
    calls = (call for owner in record.values() for call in owner.items())
    probed = (names for call, names in calls if call.startswith(("fit", "from_formula", "plot")))
    return record, {name.lstrip("*") for names in probed for name in names}


def test_the_surface_is_the_recorded_one():
    released, vocabulary = recorded()
    now = surface(vocabulary)
    for owner, names in released.items():
        assert not names.keys() - now[owner].keys(), owner
        for name, before in names.items():
            after = now[owner][name]
            lost = {each.lstrip("*") for each in before} - {each.lstrip("*") for each in after}
            assert not lost, (owner, name)
            assert positional(after)[: len(positional(before))] == positional(before), (owner, name)
    assert now == released, "New names are public: make them private, or record them."


def record(vocabulary):
    found = surface(vocabulary)
    lines = (f"{json.dumps(owner)}: {json.dumps(names)}" for owner, names in found.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(recorded()[1])
