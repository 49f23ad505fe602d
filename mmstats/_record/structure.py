"""Records as nested dicts, and back from dicts that may be damaged."""

from __future__ import annotations

import dataclasses
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from mmstats._formula import ModelData
from mmstats._formula.absent import Absent
from mmstats._formula.first_stage import first_stage_fields
from mmstats._record.data import NO_ROWS, DataWithoutRows
from mmstats._record.schema import Record
from mmstats._record.values import Fields

field_types: Any = cache(get_type_hints)


def flattened(value: Any, keep_rows: bool) -> Any:
    """The value with each record as its `Fields`; the data go in a section of their own."""
    if isinstance(value, tuple):
        return tuple(flattened(each, keep_rows) for each in value)
    if not dataclasses.is_dataclass(value) or not type(value).__module__.startswith("mmstats"):
        return value
    names = (each.name for each in dataclasses.fields(value) if each.name != "data")
    fields = Fields({name: flattened(getattr(value, name), keep_rows) for name in names})
    if fields.get("n_groups") and not keep_rows:
        fields["groups"] = NO_ROWS
    if fields.get("places") and not keep_rows:
        fields["places"] = NO_ROWS
    return fields


def structured(kind: Any, value: Any, data: ModelData, name: str = "result") -> Any:
    """The value as the type ``kind``; a ValueError that names the field where it is none."""
    origin, members = get_origin(kind) or kind, get_args(kind)
    if kind is Any or type(value) is Absent or (isinstance(kind, UnionType) and value is None):
        return value
    if isinstance(kind, UnionType) or type(None) in members:
        return value if value is None else structured(members[0], value, data, name)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        types = field_types(kind)
        fields = {key: structured(types[key], each, data, key) for key, each in value.items()}
        return _checked(Record(data=data, **fields)) if kind is Record else origin(**fields)
    if name == "first_stages" and isinstance(value, tuple) and data.instruments:
        own = (vars(data) | first_stage_fields(data, at) for at in data.instruments.endogenous)
        pairs = zip(value, own, strict=True)
        return tuple(structured(Record, each, DataWithoutRows(**known)) for each, known in pairs)
    if origin is tuple and isinstance(value, tuple):
        return tuple(structured(members[0], each, data, name) for each in value)
    if origin is dict and isinstance(value, dict):
        return {key: structured(members[1], each, data, name) for key, each in value.items()}
    if origin is np.ndarray and isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return value
    if origin in (bool, int, float, str) and type(value) in (origin, int if origin is float else 0):
        return value
    raise ValueError(f"its field {name!r} is not of the type that the format gives it")


def _checked(record: Record) -> Record:
    count, width, draws = len(record.names), len(record.data.columns), record.draws
    sizes = [
        record.estimates.shape == (count,),
        record.jacobian.shape == (count, record.theta.size),
    ]
    sizes.append(record.kept.dtype.kind == "i" and np.isin(record.kept, range(width)).all())
    sizes.append(draws is None or draws.params.shape[1:] == (count,))
    if not all(sizes):
        raise ValueError("its arrays differ in length")
    return record
