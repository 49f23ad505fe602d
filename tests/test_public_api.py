"""Released names and arguments stay. After adding some: ``python -m tests.test_public_api``."""

import inspect
import json
from pathlib import Path

import mmstats
from tests.support import saved

RECORD = Path(__file__).with_name("public_api.json")


def arguments(value):
    """In order, with ``*`` before the names that can only be given by keyword."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (each for each in parameters if each.name != "self" and "VAR" not in each.kind.name)
    return ["*" * (each.kind is each.KEYWORD_ONLY) + each.name for each in named]


def members(kind):
    ours = (base for base in kind.__mro__ if base.__module__.startswith("mmstats"))
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return {name: arguments(getattr(kind, name)) for name in sorted(names)}


def surface():
    found = {}
    for module in (mmstats, mmstats.penalties, mmstats.datasets, mmstats.sklearn):
        values = {name: getattr(module, name) for name in module.__all__}
        found[module.__name__] = {name: arguments(value) for name, value in values.items()}
        for name, value in values.items():
            if isinstance(value, type) and (own := members(value)):
                found[f"{module.__name__}.{name}"] = own
    results = {kind: saved.fitted(kind) for kind in saved.KINDS if kind.endswith("-fit")}
    more = ("quantiles", "cv", "refit", "curves", "ols-constrained")
    results |= {kind: saved.fitted(kind) for kind in more}
    objects = {"path": results["cv"].path, "table": mmstats.table([results["cv"]])}
    objects["summary"] = results["cv"].summary()
    return found | {name: members(type(each)) for name, each in (results | objects).items()}


def positional(names):
    return [name for name in names if not name.startswith("*")]


def test_the_surface_is_the_recorded_one():
    now, released = surface(), json.loads(RECORD.read_text())
    for owner, names in released.items():
        for name, before in names.items():
            after = now[owner][name]
            assert {each.lstrip("*") for each in before} <= {each.lstrip("*") for each in after}
            assert positional(after)[: len(positional(before))] == positional(before), (owner, name)
    assert now == released, "New names are public: make them private, or record them."


if __name__ == "__main__":
    lines = (f"{json.dumps(owner)}: {json.dumps(names)}" for owner, names in surface().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
