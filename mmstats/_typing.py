"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A dense array or a SciPy sparse array, which cannot be named without importing SciPy.
Matrix: TypeAlias = Any
