"""A `DesignSpec` as JSON, and back from JSON that may be damaged or hostile."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.allowed import MODULES, AllowList
from mmstats._formula.arrays import ArraySpec
from mmstats._formula.data import DesignSpec
from mmstats._formula.expression import Expression
from mmstats._formula.layout import Contrast, Factor
from mmstats._formula.other_rows import FittedRows
from mmstats._formula.parse import Key, parse
from mmstats._formula.plain import PlainCodec
from mmstats._formula.scope import Scope
from mmstats._formula.spec import FormulaSpec
from mmstats._formula.stateful import Transform

_COMMON = ("response", "classes", "row_columns", "row_levels")
_AS_THEY_ARE = ("shape_options", "absorb_intercept", "drop_cols")
# A longer array among the caller's variables is taken for rows of data, which are not saved.
_LONGEST_CONSTANT = 1000


def spec_to_json(spec: DesignSpec) -> dict[str, Any]:
    fields = {name: getattr(spec, name) for name in _COMMON}
    if isinstance(spec, ArraySpec):
        fields |= {"columns": spec.columns, "named": spec.named}
        fields |= {"absorbed": spec.absorbed} if spec.absorbed else {}
    else:
        assert isinstance(spec, FormulaSpec)
        fields |= {name: getattr(spec, name) for name in _AS_THEY_ARE}
        fields |= {"formula": spec.formula.text, "dot": spec.formula.dot}
        fields["factors"] = {tuple(key): _factor_fields(f) for key, f in spec.factors.items()}
        fields |= _scope_fields(spec)
    return {name: PlainCodec().encode(value) for name, value in fields.items()}


def spec_from_json(saved: Mapping[str, Any], namespace: Mapping[str, Any]) -> DesignSpec:
    fields = {name: PlainCodec().decode(value) for name, value in saved.items()}
    common = {name: fields[name] for name in _COMMON}
    if "formula" not in fields:
        columns, absorbed = tuple(fields["columns"]), tuple(fields.get("absorbed", ()))
        return ArraySpec(**common, columns=columns, named=bool(fields["named"]), absorbed=absorbed)
    formula = parse(fields["formula"], fields["dot"])
    factors = {Key(*key): _factor(**factor) for key, factor in fields["factors"].items()}
    if factors.keys() != formula.coded.keys():
        raise ValueError("the factors are not those of the formula")
    scope, objection = _checked_scope(fields, namespace)
    own = {name: fields[name] for name in _AS_THEY_ARE}
    return FormulaSpec(
        **common,
        **own,
        formula=formula,
        scope=scope,
        factors=factors,
        refusal=objection(formula.predictors.values()),
        instruments_refusal=objection(formula.coded.values()) if formula.instruments else None,
        fitted=FittedRows(verdicts=dict(fields["verdicts"]) if "verdicts" in fields else None),
    )


def _factor_fields(factor: Factor) -> dict[str, Any]:
    if factor.levels is None:
        return {} if factor.width == 1 else {"width": factor.width}
    contrasts = factor.contrasts and [tuple(contrast) for contrast in factor.contrasts]
    return {"levels": factor.levels, "reference": factor.reference, "contrasts": contrasts}


def _factor(
    width: int = 1, levels: Any = None, reference: int = 0, contrasts: Any = None
) -> Factor:
    if contrasts is not None:
        reduced, full = (Contrast(*contrast) for contrast in contrasts)
        contrasts = reduced, full
    return Factor(int(width), None if levels is None else tuple(levels), int(reference), contrasts)


def _scope_fields(spec: FormulaSpec) -> dict[str, Any]:
    scope, constants, external = spec.scope, {}, list(spec.scope.external)
    imports: dict[str, tuple[str, str | None]] = {}
    for name, value in (scope.values | scope.functions).items():
        if isinstance(value, ModuleType) and value.__name__ in MODULES:
            imports[name] = value.__name__, None
        elif isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
            imports[name] = "numpy", str(getattr(value, "__name__", ""))
        elif _is_constant(value):
            constants[name] = value
        else:
            external.append(name)
    states = {key: t.attributes for key, t in scope.transforms.items() if _can_encode(t.attributes)}
    return {
        "columns": list(scope.columns),
        "constants": constants,
        "imports": imports,
        "external": external,
        "transforms": states,
        "categories": {name: kept for name, kept in scope.categories.items() if _can_encode(kept)},
        **_row_fields(spec),
    }


def _row_fields(spec: FormulaSpec) -> dict[str, Any]:
    """What stands in for the fitted rows, for the terms that depend on them."""
    scope, fitted = spec.scope, spec.fitted
    if fitted.verdicts is None:
        return {}
    lost = {code for (code, _), value in scope.summaries.items() if not _can_encode(value)}
    verdicts = {
        term.code: fitted.verdicts.get(term.code) or fitted.fingerprint(scope, term)
        for term in spec.formula.coded.values()
        if fitted.depends(scope, term) or term.code in lost
    }
    summaries = {key: value for key, value in scope.summaries.items() if key[0] not in lost}
    return {"verdicts": verdicts, "summaries": summaries}


def _is_constant(value: Any) -> bool:
    size = getattr(value, "size", len(value) if isinstance(value, list | tuple | dict) else 1)
    if isinstance(value, pd.Series) or not isinstance(size, int) or size > _LONGEST_CONSTANT:
        return False
    return _can_encode(value)


def _can_encode(value: Any) -> bool:
    with contextlib.suppress(TypeError):
        PlainCodec().encode(value)
        return True
    return False


def _checked_scope(
    fields: Mapping[str, Any], namespace: Mapping[str, Any]
) -> tuple[Scope, Callable[[Iterable[Expression]], str | None]]:
    """The scope that the file describes, and what says why some terms may not be run in it."""
    columns, constants = dict.fromkeys(fields["columns"]), dict(fields["constants"])
    modules, imported, given = {"np": "numpy"}, {}, {}
    for name, (module, member) in fields["imports"].items():
        if module not in MODULES or (member is not None and member not in MODULES[module]):
            raise ValueError(f"it asks for {module}.{member}")
        if member is None and name != "np":
            modules[name] = module
            imported[name] = importlib.import_module(module)
        elif member is not None:
            given[name] = getattr(importlib.import_module(module), member)
    external = [name for name in fields["external"] if name != "np"]
    for name, value in namespace.items():
        if str(name).partition(".")[0] in external and not isinstance(value, ModuleType):
            given[name] = value
    scope = Scope(columns, constants | imported | _nested(given))
    scope.functions = {name: value for name, value in given.items() if callable(value)}
    scope.external = tuple(name for name in external if name not in scope.values)
    scope.transforms = {key: Transform(dict(state)) for key, state in fields["transforms"].items()}
    scope.summaries = dict(fields.get("summaries", {}))
    for name, (levels, ordered) in fields.get("categories", {}).items():
        scope.categories[name] = tuple(levels), bool(ordered)
    # A name has one meaning, so that the allow-list judges the object that will be used.
    modules = {
        name: module for name, module in modules.items() if name == "np" or name not in given
    }
    return scope, partial(_refusal, scope, AllowList(columns, constants, modules, given))


def _refusal(scope: Scope, allowed: AllowList, terms: Iterable[Expression]) -> str | None:
    for term in terms:
        lacking = [name for name in term.functions if name in scope.external]
        objection = f"it calls {lacking[0]}(), which is not in namespace=" if lacking else None
        if objection := objection or allowed.objection(term):
            return (
                f"A result from a file cannot compute {term.label}: {objection}. Pass your own "
                "functions and variables to mmstats.load(path, namespace={'name': value}), "
                "or compute the term as a column of the data before fitting."
            )
    return None


def _nested(given: Mapping[str, Any]) -> dict[str, Any]:
    """``{"a.b": f}`` as an object ``a`` whose only attribute is ``b``."""
    flat = {name: value for name, value in given.items() if "." not in name}
    for root in {name.partition(".")[0] for name in given if "." in name}:
        inner = {n.partition(".")[2]: v for n, v in given.items() if n.startswith(f"{root}.")}
        flat[root] = SimpleNamespace(**_nested(inner))
    return flat
