"""What must be known of all the rows before any can be coded: widths, levels and counts."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmstats._formula import text
from mmstats._formula.frame import ModelFrame
from mmstats._formula.parse import RESPONSE, Key
from mmstats._formula.response import binary_classes, class_labels, landmarks, ranked_labels
from mmstats._formula.variables import Labels, sorted_levels
from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import DataError, DataWarning


@dataclass(frozen=True)
class Tally:
    """How often each level of a categorical variable occurs; see `Labels` for the rest."""

    levels: tuple[Any, ...]
    counts: Array
    declared: bool
    intended: bool
    contrast: Any
    ordered: bool = False

    @property
    def used(self) -> tuple[Any, ...]:
        return tuple(self.levels[code] for code in np.flatnonzero(self.counts))

    def __add__(self, other: Tally) -> Tally:
        if self.levels == other.levels:
            return replace(self, counts=self.counts + other.counts)
        total = collections.Counter(dict(zip(self.levels, self.counts, strict=True)))
        total.update(dict(zip(other.levels, other.counts, strict=True)))
        levels = sorted_levels(total)
        counts = np.array([total[level] for level in levels])
        return replace(self, levels=levels, counts=counts, ordered=False)


@dataclass
class Survey:
    """A summary of a model frame that is small and can be merged with those of other chunks."""

    n_rows: int = 0
    n_missing: int = 0
    n_zero_weight: int = 0
    names: dict[Key, str] = field(default_factory=dict)
    widths: dict[Key, int] = field(default_factory=dict)
    tallies: dict[Key, Tally] = field(default_factory=dict)
    landmarks: tuple[float, ...] = ()
    missing_counts: dict[str, int] = field(default_factory=dict)
    undefined_counts: dict[str, int] = field(default_factory=dict)
    blank_columns: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, frame: ModelFrame, response: str) -> Survey:
        survey = cls(frame.n_rows, frame.n_missing, frame.n_zero_weight, frame.names)
        survey.missing_counts, survey.undefined_counts = (
            frame.missing_counts,
            frame.undefined_counts,
        )
        survey.blank_columns = frame.blank_columns
        # Without rows a column's type says nothing: one of None alone looks numeric.
        for key, variable in frame.variables.items() if survey.n_rows else ():
            if key.role == "absorbed":
                continue
            if isinstance(variable, Labels):
                traits = variable.declared, variable.intended, variable.contrast, variable.ordered
                survey.tallies[key] = Tally(variable.levels, frame[key].counts(), *traits)
            else:
                survey.widths[key] = 1 if variable.ndim == 1 else variable.shape[1]
        if response == "binary" and RESPONSE in survey.widths:
            survey.landmarks = landmarks(frame[RESPONSE])
        return survey

    @classmethod
    def merge(cls, parts: Iterable[Survey]) -> Survey:
        total = cls()
        for part in parts:
            total.n_rows += part.n_rows
            total.n_missing += part.n_missing
            total.n_zero_weight += part.n_zero_weight
            total.names |= part.names
            total.blank_columns |= part.blank_columns
            total.widths |= part.widths
            for key, tally in part.tallies.items():
                total.tallies[key] = total.tallies[key] + tally if key in total.tallies else tally
            total.landmarks = landmarks(np.array(total.landmarks + part.landmarks))
            total.missing_counts = _added(total.missing_counts, part.missing_counts)
            total.undefined_counts = _added(total.undefined_counts, part.undefined_counts)
        for key in total.widths.keys() & total.tallies.keys():
            raise DataError(f"{total.names[key]} is numeric in some partitions and not in others.")
        return total

    def review(self) -> list[str]:
        """Refuse data that cannot be meant, warn of what looks wrong, and return the warnings."""
        if self.n_rows == 0:
            raise DataError(self._why_empty())
        for key, width in self.widths.items():
            if width != 1 and key.role != "factor":
                raise DataError(f"{self.names[key]} must be one column, not {width}.")
        problems = [
            f"{label} is not a number in {count:,} of the rows, as the log or root of a negative "
            "value is not. Those rows were dropped."
            for label, count in self.undefined_counts.items()
        ]
        problems += [str(text.blank_problem(repr(n), [""])) for n in sorted(self.blank_columns)]
        for key, tally in self.tallies.items():
            problems += _label_problems(self.names[key], key, tally)
        return [warn(problem, DataWarning) for problem in problems]

    def classes(self, response: str) -> tuple[Any, ...] | None:
        """The labels of a coded response."""
        if response not in ("binary", "classes", "ordered"):
            return None
        name, tally = self.names[RESPONSE], self.tallies.get(RESPONSE)
        if tally is None:
            return binary_classes(name, self.landmarks, numeric=True)
        if response == "binary":
            return binary_classes(name, tally.used, numeric=False)
        if response == "ordered" and not tally.ordered:
            return class_labels(name, ranked_labels(name, tally.used))
        return class_labels(name, tally.used)

    def _why_empty(self) -> str:
        causes = [f"{name} is missing in {n:,}" for name, n in self.missing_counts.items()][:8]
        if self.n_zero_weight:
            causes.append(f"the weight is zero in {self.n_zero_weight:,}")
        if not causes:
            return "No rows are left to fit: the data, or their subset, are empty."
        total = self.n_missing + self.n_zero_weight
        return f"No rows are left to fit: of {total:,} rows, {', then '.join(causes)}."


def _added(first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
    return dict(collections.Counter(first) + collections.Counter(second))


def _label_problems(name: str, key: Key, tally: Tally) -> list[str]:
    used = tally.used
    problems = [text.near_duplicates_problem(name, used), text.blank_problem(name, used)]
    if key.role == "factor" and tally.declared and not tally.intended:
        problems.append(text.labelled_number_problem(name, tally.levels))
        doubtful = False
    elif key == RESPONSE and len(used) > 2 and any(isinstance(level, str) for level in used):
        # Classes named by numerals are common; a measurement read as text is a mistake.
        doubtful = len(used) > 20 and not tally.declared
    else:
        doubtful = key.role == "factor" and not tally.intended
    if doubtful and (problem := text.numerals_problem(name, tally.levels, tally.counts)):
        if key == RESPONSE or not text.could_be_codes(used):
            raise DataError(
                f"{problem} If they are labels, make the column categorical or wrap it in C()."
            )
        problems.append(
            f"{problem} It was coded as {len(used):,} levels; wrap it in C() if that is meant."
        )
    if key.role == "factor" and len(used) == 1:
        problems.append(
            f"{name} has the single level {listed(used)}, so it has no effect to estimate."
        )
    return [problem for problem in problems if problem]
