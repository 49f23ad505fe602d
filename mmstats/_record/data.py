"""A model's data as named values, with or without the rows."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, NoReturn

import pandas as pd

from mmstats._formula import AbsorbedTerm, Instruments, ModelData, ShapeTerm
from mmstats._formula.absent import Absent
from mmstats._formula.table import Table
from mmstats._linalg.rows import needs_memory
from mmstats._messages import Unavailable
from mmstats._record.values import Fields, ValueCodec
from mmstats.errors import DataError

NEEDS_ROWS = "This needs the rows of the data, which were not saved. Save with keep_data=True."
_ROW_FIELDS = ("y", "X", "index", "table")
_OTHER_FIELDS = [each.name for each in fields(ModelData) if each.name not in _ROW_FIELDS]
NO_ROWS = Absent(NEEDS_ROWS)


class DataWithoutRows(ModelData):
    """The names and counts of a model's data."""

    def __init__(self, **known: Any) -> None:
        vars(self).update({name: known[name] for name in _OTHER_FIELDS})

    def __getattr__(self, name: str) -> NoReturn:
        raise Unavailable(NEEDS_ROWS) if name in _ROW_FIELDS else AttributeError(name)

    def __repr__(self) -> str:
        return f"<data of {len(self.columns)} columns, without their rows>"


def check_has_rows(data: ModelData) -> None:
    if isinstance(data, DataWithoutRows):
        raise ValueError(NEEDS_ROWS)
    if type(data) is not ModelData:
        raise needs_memory("keep_data=True", "Save without it.")


def data_state(data: ModelData, keep_rows: bool) -> dict[str, Any]:
    state = Fields({name: getattr(data, name) for name in _OTHER_FIELDS})
    state["shapes"] = [Fields(vars(shape)) for shape in data.shapes]
    state["absorbed"] = [Fields(vars(term)) for term in data.absorbed]
    if (instruments := state.pop("instruments")) is not None:
        state["instruments"] = Fields(vars(instruments), Z=instruments.Z if keep_rows else NO_ROWS)
    if not keep_rows:
        for term in state["absorbed"]:
            term["codes"], term["slopes"] = NO_ROWS, NO_ROWS if term["slope_names"] else None
        state["rows"] = dict.fromkeys(data.rows, NO_ROWS)
        for shape in state["shapes"]:
            shape["values"] = (NO_ROWS,) * len(shape["values"])
            shape["by_codes"] = shape["by"] and NO_ROWS
        return state
    return Fields(state, y=data.y, X=data.X, index=data.index, table=_columns(data))


def _columns(data: ModelData) -> dict[str, Any]:
    """The data's columns on the kept rows, so that clusters can still be given by name."""
    columns = {}
    for name in data.table.names if data.formula else ():
        try:
            column = data.table.column(name)
            column = (
                column.reset_index(drop=True)
                if column.ndim == 1
                else pd.DataFrame(column).to_numpy()
            )
            ValueCodec().encode(column)
        except (TypeError, DataError, NotImplementedError):
            continue  # Lists and other objects, which no model can have used as they are.
        columns[name] = column
    return columns


def restored_data(state: dict[str, Any]) -> ModelData:
    state = state | {"shapes": tuple(ShapeTerm(**shape) for shape in state["shapes"])}
    state["absorbed"] = tuple(AbsorbedTerm(**term) for term in state.get("absorbed", ()))
    given = state["instruments"] = state.get("instruments") and Instruments(**state["instruments"])
    if given and not set(given.endogenous) <= set(range(len(state["columns"]))):
        raise ValueError("its endogenous regressors are not among its columns")
    if "X" not in state:
        return DataWithoutRows(**state)
    index = state["index"]
    per_row = [state["y"], *state["rows"].values()]
    per_row += [values for shape in state["shapes"] for values in shape.values]
    per_row += [term.codes for term in state["absorbed"]]
    if state["X"].shape != (len(index), len(state["columns"])) or any(
        values.shape != (len(index),) for values in per_row
    ):
        raise ValueError("its arrays differ in length")
    if given and given.Z.shape != (len(index), len(given.columns)):
        raise ValueError("its arrays differ in length")
    columns = {
        name: column.set_axis(index) if column.ndim == 1 else column
        for name, column in state["table"].items()
    }
    state["table"] = Table(columns, index, labelled=True)
    return ModelData(**state)
