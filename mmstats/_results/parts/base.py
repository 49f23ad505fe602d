"""A part, and how a result shows the members of the parts that it has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from mmstats._record.schema import Record
from mmstats._results.fitted import Fitted

Statistics = list[tuple[str, object]]
Tables = list[tuple[str, pd.DataFrame]]
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class Part:
    """A view of a result whose record has what `_applies` asks for.

    Each hook takes a piece of the summary or table as it stands, and returns it amended.
    """

    _needs: str

    def __init__(self, result: Fitted) -> None:
        self._result, self._record = result, result._record

    @staticmethod
    def _applies(record: Record) -> bool:
        raise NotImplementedError

    def _statistics(self, rows: Statistics, footer: dict[str, object]) -> Statistics:
        return rows

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        return rows

    def _tables(self, tables: Tables) -> Tables:
        return tables

    def _appendix(self) -> Tables:
        """Tables that follow those of the estimates."""
        return []

    def _notes(self, notes: list[str]) -> list[str]:
        return notes


class PartMember:
    """The member of the same name of the first of these parts that a result has."""

    def __init__(self, *kinds: type[Part]) -> None:
        self._kinds = kinds

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def kind(self, result: Fitted) -> type[Part] | None:
        return next((kind for kind in self._kinds if kind._applies(result._record)), None)

    def __get__(self, result: Fitted | None, owner: type) -> Any:
        if result is None:
            return getattr(self._kinds[0], self._name)
        if (kind := self.kind(result)) is None:
            raise AttributeError(f"Only a fit with {self._kinds[0]._needs} has {self._name}.")
        return getattr(kind(result), self._name)


def attribute(*kinds: type[Part]) -> Any:
    return PartMember(*kinds)


def method(
    like: Callable[Concatenate[Any, _Arguments], _Value], *kinds: type[Part]
) -> Callable[Concatenate[Any, _Arguments], _Value]:
    """As `attribute`, with the signature of ``like`` for editors and type checkers."""
    return attribute(*kinds)
