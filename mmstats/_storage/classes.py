"""The classes that a file may name: the package's own records, and statsmodels' norms."""

from __future__ import annotations

import dataclasses
import importlib
import re
from typing import Any

from mmstats._losses.base import Loss
from mmstats._models.base import Model
from mmstats._results.estimates import Estimates
from mmstats._results.mixing import specialised

_NORMS = "statsmodels.robust.norms"
# The formula layer is left out: its objects come only through `DesignSpec.from_json`, which
# checks their expressions.
_MODULE = re.compile(
    r"mmstats\.(_inference|_linalg|_losses|_models|_results|_solvers|penalties)(\.\w+)*"
)
_MIXINS = "mmstats._results."


def is_saveable(kind: type) -> bool:
    """Whether an instance is just its attributes, and is safe to rebuild from a file's."""
    if kind.__module__ == _NORMS:
        return True
    if not _MODULE.fullmatch(kind.__module__):
        return False
    if kind.__module__.startswith(("mmstats._results.", "mmstats._losses.", "mmstats.penalties.")):
        return True
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return is_record or issubclass(kind, Model | Loss)


def class_name(kind: type) -> Any:
    """A dotted name, or a pair of names for a class that was mixed at run time."""
    if parts := vars(kind).get("_mixed_from"):
        return [class_name(part) for part in parts]
    return f"{kind.__module__}.{kind.__name__}"


def named_class(name: Any) -> Any:
    if isinstance(name, list):
        mixin, base = map(named_class, name)
        if not (mixin.__module__.startswith(_MIXINS) and issubclass(base, Estimates)):
            raise ValueError(f"it mixes {mixin.__name__} with {base.__name__}")
        return specialised(mixin, base)
    module, _, last = name.rpartition(".")
    if module == _NORMS or _MODULE.fullmatch(module):
        kind = getattr(importlib.import_module(module), last, None)
        if isinstance(kind, type) and kind.__module__ == module and is_saveable(kind):
            return kind
    raise ValueError(f"it names {name!r:.80}, which is not part of a result")
