"""What every penalty shares, and what a penalty on single coefficients must supply."""

from __future__ import annotations

import math
import numbers
from typing import Any, ClassVar

import numpy as np

from mmstats._messages import choose, strict_keywords
from mmstats._typing import Array

_BY_NAME: dict[str, type[Penalty]] = {}


class Penalty:
    """The base of the penalties. Instances are read-only.

    Attributes
    ----------
    name : str
        The name that stands for this penalty with its default settings.
    convex : bool
        Whether the penalty is convex, so that with a convex loss the optimum is global.
    """

    name: ClassVar[str]
    convex: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _BY_NAME[cls.name] = cls
        else:
            cls.name = cls.__name__
        if "__init__" in vars(cls):
            cls.__init__ = strict_keywords(cls.__init__)  # type: ignore[method-assign]

    def _set(self, **settings: Any) -> None:
        vars(self).update(settings)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A penalty is read-only: make a new {type(self).__name__}.")

    def __repr__(self) -> str:
        shown = (
            f"{key}={value!r}" if np.isscalar(value) else f"{key}=..."
            for key, value in vars(self).items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Separable(Penalty):
    """A sum over coefficients of p(t; α) + c·t²/2, with p concave and increasing in t ≥ 0."""

    def value(self, size: Array, alpha: float) -> Array:
        """p(t; α), without the quadratic part.

        Examples
        --------
        >>> mmstats.penalties.SCAD().value(np.array([0.5, 2.0, 5.0]), alpha=1.0)
        """
        return self.slope(size, alpha) * size

    def slope(self, size: Array, alpha: float) -> Array:
        """The right derivative of p in t.

        Examples
        --------
        >>> mmstats.penalties.SCAD().slope(np.array([0.5, 2.0, 5.0]), alpha=1.0)
        """
        raise NotImplementedError

    def _quadratic(self, alpha: float) -> float:
        """The c of the quadratic part."""
        return 0.0

    def _taper(self, alpha: float) -> tuple[float, float] | None:
        """(top, decay) if the slope is ``top − decay·t`` clipped between 0 and its first value.

        Coordinate descent then takes exact steps instead of local linear ones.
        """
        return None


def as_penalty(penalty: object) -> Penalty:
    """The penalty that a name, a class or an instance stands for."""
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, type) and penalty in _BY_NAME.values():
        return penalty()
    return _BY_NAME[choose("penalty", penalty, sorted(_BY_NAME))]()


def named(name: str, settings: dict[str, Any]) -> Penalty:
    """A saved penalty. Its settings are checked as a user's are."""
    return _BY_NAME[choose("penalty", name, sorted(_BY_NAME))](**settings)


def number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """``value`` as a finite float from ``low`` (or strictly ``above`` it) to ``high``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        found = float(value)
        if math.isfinite(found) and low <= found <= high and not (above and found == low):
            return found
    span = f"greater than {low:g}" if above else f"at least {low:g}"
    limit = f" and at most {high:g}" if high < math.inf else ""
    raise ValueError(f"{name} must be a number {span}{limit}, not {value!r}.")
