"""Result classes that add one kind of fit, such as a constrained one, to any model's own."""

from __future__ import annotations

from typing import Any

_MADE: dict[tuple[type, type], type] = {}


def specialised(mixin: type, base: type) -> Any:
    """The class with ``mixin`` before ``base``. Its ``_mixed_from`` names the two."""
    if (mixin, base) in _MADE:
        return _MADE[mixin, base]
    saved = (*getattr(base, "_saved", ()), *getattr(mixin, "_saved", ()))
    namespace = {
        "__module__": mixin.__module__,
        "__doc__": mixin.__doc__,
        "__reduce__": _reduce,
        "_mixed_from": (mixin, base),
        "_saved": tuple(dict.fromkeys(saved)),
    }
    name = mixin.__name__.removesuffix("Results") + base.__name__
    return _MADE.setdefault((mixin, base), type(name, (mixin, base), namespace))


def _reduce(result: Any) -> tuple[Any, ...]:
    # The class has no importable name, so pickle rebuilds it from those that it mixes.
    return _blank, (_recipe(type(result)),), vars(result)


def _recipe(kind: type) -> Any:
    parts = vars(kind).get("_mixed_from")
    return kind if parts is None else tuple(map(_recipe, parts))


def _from_recipe(recipe: Any) -> Any:
    return specialised(*map(_from_recipe, recipe)) if isinstance(recipe, tuple) else recipe


def _blank(recipe: Any) -> Any:
    return object.__new__(_from_recipe(recipe))
