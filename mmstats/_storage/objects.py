"""Results, models and their records as a numbered table, so that shared parts stay shared."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._formula import DesignSpec, ModelData
from mmstats._formula.absent import Absent
from mmstats._inference.covariance import CovarianceOptions
from mmstats._results.estimates import Estimates
from mmstats._results.resampling import Draws
from mmstats._solvers.objective import Objective
from mmstats._storage.classes import class_name, is_saveable, named_class
from mmstats._storage.data import NO_ROWS, data_state, restored_data
from mmstats._storage.values import ValueCodec
from mmstats._typing import Array

_SMALL_BYTES = 72_000


class Writer(ValueCodec):
    """Encodes a result. ``objects`` has a [class, state] pair for each object met."""

    def __init__(self, keep_data: bool) -> None:
        super().__init__()
        self.objects: list[Any] = []
        self._keep_data = keep_data
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode_other(self, value: Any) -> Any:
        if isinstance(value, Absent):
            return ["unsaved", value._reason]
        if isinstance(value, DesignSpec | ModelData) or is_saveable(type(value)):
            return ["object", self._number(value)]
        try:
            return super().encode_other(value)
        except TypeError:
            if type(value).__module__.startswith("mmstats"):
                raise
        # The user's own object, such as a norm or a random generator: code, not data.
        return ["unsaved", f"This needs your {type(value).__name__}, which a file cannot hold."]

    def _number(self, value: Any) -> int:
        if id(value) not in self._seen:
            number = len(self.objects)
            self._seen[id(value)] = number, value
            self.objects.append(None)
            self.objects[number] = self._entry(value)
        return self._seen[id(value)][0]

    def _entry(self, value: Any) -> list[Any]:
        if isinstance(value, DesignSpec):
            return ["spec", value.to_json()]
        if isinstance(value, ModelData):
            kind, state = "data", data_state(value, self._keep_data)
        else:
            kind, state = class_name(type(value)), self._state(value)
        return [kind, {name: self.encode(item) for name, item in state.items()}]

    def _state(self, value: Any) -> dict[str, Any]:
        """The attributes that were set, and the cached ones that are to outlive the rows."""
        kind = type(value)
        if isinstance(value, tuple):
            return dict(zip(kind._fields, value, strict=True))
        state = {}
        bootstrapped = getattr(value, "_draws", None) is not None
        for name in (*getattr(kind, "_saved", ()), *["_accelerations"] * bootstrapped):
            # A statistic that is not defined for this fit has nothing to save.
            with contextlib.suppress(ValueError):
                state[name] = getattr(value, name)
        for name in getattr(kind, "_saved_if_small", ()):
            with contextlib.suppress(ValueError):
                if sum(array.nbytes for array in getattr(value, name)) <= _SMALL_BYTES:
                    state[name] = getattr(value, name)
        for name, item in vars(value).items():
            if not isinstance(getattr(kind, name, None), cached_property):
                state[name] = item
        if self._keep_data and isinstance(value, Estimates) and "_parts" not in state:
            state["_fit"] = value._fit.objective.loss, value._fit.solution
        elif (
            not self._keep_data and isinstance(value, CovarianceOptions | Draws) and value.n_groups
        ):
            state["groups"] = NO_ROWS
        return state


class Reader(ValueCodec):
    """Decodes what `Writer` wrote. It calls no constructor: an object is only its attributes."""

    def __init__(
        self, objects: list[Any], fetch: Callable[[int], Array], namespace: Mapping[str, Any] | None
    ) -> None:
        super().__init__(fetch)
        self._entries, self._namespace = objects, namespace
        self._built: dict[int, Any] = {}

    def result(self, saved: Any) -> Estimates:
        result = self.decode(saved)
        if not isinstance(result, Estimates):
            raise ValueError("it does not hold a result")
        for each in self._built.values():
            if isinstance(each, Estimates) and "_fit" in vars(each):
                vars(each)["_fit"] = _restored_fit(each, *vars(each).pop("_fit"))
        return result

    def decode_unsaved(self, reason: str) -> Absent:
        return Absent(str(reason))

    def decode_object(self, number: int) -> Any:
        if number in self._built:
            return self._built[number]
        name, state = self._entries[number]
        if name == "spec":
            self._built[number] = DesignSpec.from_json(state, self._namespace)
        elif name == "data":
            self._built[number] = restored_data(self._attributes(state))
        elif issubclass(kind := named_class(name), tuple):
            self._built[number] = kind(**self._attributes(state))
        else:
            # Registered while still blank, since its parts may point back to it.
            self._built[number] = blank = object.__new__(kind)
            vars(blank).update(self._attributes(state))
        return self._built[number]

    def _attributes(self, state: Mapping[str, Any]) -> dict[str, Any]:
        if any(name.startswith("__") for name in state):
            raise ValueError("it sets a special attribute")
        return {name: self.decode(item) for name, item in state.items()}


def _restored_fit(result: Any, loss: Any, solution: Any) -> Any:
    """The solved objective, rebuilt on the saved rows without solving it again."""
    model = result.model
    if hasattr(result, "_restore_fit"):
        return result._restore_fit(model, loss)
    fit = model._as_fit(Objective(model._conditioned[0], loss), solution, result._own)
    ours, theirs = fit.coordinates.params(fit.theta), result._estimates
    if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-9 * np.abs(theirs).max(), equal_nan=True):
        raise ValueError("its estimates do not belong to its rows")
    return fit
