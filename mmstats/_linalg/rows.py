"""The data as blocks of rows: the only way in which solvers reach them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from mmstats._linalg.matrix import is_sparse, take_rows
from mmstats._typing import Array, Matrix

T = TypeVar("T")

# A block of X stays in cache between X @ b and X.T @ r, and so do the vectors made from it.
_BLOCK_CELLS = 1 << 19
_VECTOR_CELLS = 1 << 16
_FEWEST_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the data.

    The row axis of every per-row array is its last. ``y`` and ``weights`` may have a leading
    axis, one entry for each replicate. ``start`` is the position of the first row in the data.
    """

    X: Matrix
    y: Array
    weights: Array | None = None
    offset: Array | None = None
    extra: Mapping[str, Array] = field(default_factory=dict)
    start: int = 0

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def take(self, rows: slice | Array) -> Block:
        return Block(
            take_rows(self.X, rows),
            self.y[..., rows],
            None if self.weights is None else self.weights[..., rows],
            None if self.offset is None else self.offset[..., rows],
            {name: values[..., rows] for name, values in self.extra.items()},
            self.start + (rows.start or 0) if isinstance(rows, slice) else 0,
        )

    def replicates(self, which: int | Array) -> Block:
        """The block of some of the replicates; of one, with no leading axis, for an integer."""
        y = self.y[which] if self.y.ndim > 1 else self.y
        if self.weights is None or self.weights.ndim == 1:
            return replace(self, y=y)
        return replace(self, y=y, weights=self.weights[which])

    def as_rows(self) -> Rows:
        """The rows that this block holds, or stands in for."""
        return MemoryRows(self)

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def total(self, values: Array) -> Array:
        """The weighted sum over the rows."""
        if self.weights is None:
            return values.sum(axis=-1)
        return np.einsum("...i,...i->...", values, self.weights)

    @property
    def counts(self) -> Array | None:
        """The frequency weights, which are one factor of ``weights``."""
        return self.extra.get("freq_weights")

    def squared_weights(self) -> Array | None:
        """What multiplies a row's term in a variance: its count times its own weight squared."""
        if self.weights is None:
            return None
        return self.weights**2 if self.counts is None else self.weights**2 / self.counts

    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum(axis=-1).mean())


# glibc hands each block's temporaries back to the system, and then faults every page in again,
# until it has seen a larger array freed. This one is never touched, so it costs nothing.
np.empty(4_000_000)


def sample_positions(n_rows: int, count: int) -> Array:
    """One row from each stretch, at a random place so that no period in the data aliases."""
    places = np.arange(count) + np.random.default_rng(0).random(count)
    return np.minimum((places * (n_rows / count)).astype(np.intp), n_rows - 1)


def needs_memory(what: str, instead: str = "") -> NotImplementedError:
    """The refusal of work that cannot be done block by block."""
    return NotImplementedError(
        f"{what} needs all the rows in memory, and is not supported on Dask data. "
        f"{instead or 'If they fit, pass data.compute().'}"
    )


class Rows(ABC):
    """A source of blocks. Functions passed to it must be pure: they may run on other machines."""

    n_rows: int
    n_columns: int
    in_memory: bool

    @abstractmethod
    def map(self, function: Callable[[Block], T], width: int = 1) -> list[T]:
        """One pass over the data. ``width`` is how many numbers a row's work holds at once."""

    @abstractmethod
    def per_row(self, function: Callable[[Block], Array]) -> Any:
        """The function's values for all rows (the row axis last), lazy if the rows are."""

    @abstractmethod
    def sample(self, count: int) -> Block:
        """About ``count`` rows spread over the data, the same ones on every call."""

    @abstractmethod
    def whole(self) -> Block:
        """All rows as one block; an error where they are not in memory."""

    @abstractmethod
    def transformed(self, function: Callable[[Block], Block]) -> Rows:
        """These rows, with each block replaced by the function's value (of equal length)."""

    def show_progress(self, enabled: bool) -> None:  # noqa: B027
        """Whether long passes show a bar from now on. Those in memory never do."""

    def foresee(self, *works: Callable[[], Any]) -> None:  # noqa: B027
        """Say that these will be called, so that their passes can be shared with earlier ones.

        Out of memory each may be begun several times, in silence, and cut short at any pass.
        """

    def with_extra(self, name: str, values: Any) -> Rows:
        """These rows, with one more per-row array in each block's ``extra``."""
        return self.transformed(lambda block: replace(block, extra={**block.extra, name: values}))

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[Sequence[T]], T], width: int = 1
    ) -> T:
        """One pass whose values are large, and are merged as they come, in any grouping."""
        return merge(self.map(function, width))

    def sum(self, function: Callable[[Block], Any], width: int = 1) -> Any:
        """One pass that adds up the function's values, or each member of its tuples."""
        parts = self.map(function, width)
        if len(parts) == 1:
            return parts[0]
        if isinstance(parts[0], tuple):
            return tuple(sum(members) for members in zip(*parts, strict=True))
        return sum(parts)


class MemoryRows(Rows):
    """Rows held in arrays. ``split=False`` keeps one block, for a loss that couples its rows."""

    in_memory = True

    def __init__(self, block: Block, split: bool = True) -> None:
        self._block, self._split = block, split
        self.n_rows, self.n_columns = block.X.shape
        self._blocks: dict[int, list[Block]] = {}
        self._samples: dict[int, Block] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached blocks are views, which pickle would write as copies.
        return MemoryRows, (self._block, self._split)

    def _sliced(self, width: int) -> list[Block]:
        columns = self.n_columns
        if is_sparse(self._block.X):
            columns = self._block.X.nnz // max(self.n_rows, 1)
        size = min(_BLOCK_CELLS // max(columns, 1), _VECTOR_CELLS // max(width, 1))
        # Blocks much shorter than they are wide would spend their time on p x p results.
        size = max(size, _FEWEST_BLOCK_ROWS, 8 * self.n_columns)
        if not self._split or self.n_rows <= size + size // 2:
            return [self._block]
        if size not in self._blocks:
            starts = range(0, self.n_rows, size)
            self._blocks[size] = [self._block.take(slice(at, at + size)) for at in starts]
        return self._blocks[size]

    def map(self, function: Callable[[Block], T], width: int = 1) -> list[T]:
        return [function(block) for block in self._sliced(width)]

    def sum(self, function: Callable[[Block], Any], width: int = 1) -> Any:
        # A running total, so that only one block's value is held at a time.
        first, *others = self._sliced(width)
        total = function(first)
        for block in others:
            part = function(block)
            if isinstance(total, tuple):
                total = tuple(a + b for a, b in zip(total, part, strict=True))
            else:
                total = total + part
        return total

    def per_row(self, function: Callable[[Block], Array]) -> Array:
        return np.concatenate(self.map(function), axis=-1)

    def sample(self, count: int) -> Block:
        if 2 * count > self.n_rows:
            return self._block
        if count not in self._samples:
            self._samples[count] = self._block.take(sample_positions(self.n_rows, count))
        return self._samples[count]

    def whole(self) -> Block:
        return self._block

    def transformed(self, function: Callable[[Block], Block]) -> MemoryRows:
        return MemoryRows(function(self._block), self._split)
