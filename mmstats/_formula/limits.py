"""The sizes past which a formula or its design is refused before any work is done."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from pathlib import Path

from mmstats.errors import DataError, FormulaError

MAX_TERMS = 100_000
MAX_FORMULA_CHARACTERS = 2_000_000
# Coding an interaction of k categorical factors looks at 2**k subsets of them.
MAX_CATEGORICAL_INTERACTION = 10
_ALWAYS_FITS_BYTES = 2**26


def check_term_count(count: int) -> None:
    if count > MAX_TERMS:
        raise FormulaError(
            f"The formula expands to more than {MAX_TERMS:,} terms, the limit. "
            "Lower the order of its interactions, or pass arrays to the model's class."
        )


def check_memory(needed: int, shape: tuple[int, int], culprit: str) -> None:
    """Refuse a design that needs more bytes than are free; ``culprit`` names the cause."""
    if needed > _ALWAYS_FITS_BYTES and needed > (free := available_bytes()):
        raise DataError(
            f"A design of {shape[0]:,} rows and {shape[1]:,} columns needs about "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are available. {culprit}"
        )


def too_wide(term: str, width: int, absorbed: str | None = None) -> str:
    """``absorbed`` is how to write the term after a '|', if the model could absorb it."""
    fast = f"absorb it by ending the formula with '| {absorbed}' in its place, " if absorbed else ""
    return (
        f"The term {term} alone has {width:,} columns: {fast}"
        "merge its levels, treat it as a number, or leave it out."
    )


def available_bytes() -> int:
    """The least of free memory, the container's limit and the process's address space."""
    bounds = [2**40]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
    ):
        with contextlib.suppress(OSError):
            if found := re.search(pattern, Path(path).read_text()):
                bounds.append(int(found[1]) * unit)
    if sys.platform != "win32":
        import resource

        limit, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
        with contextlib.suppress(OSError):
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        bounds.append(max(limit - used, 1) if limit > 0 else limit)
    return min(bound for bound in bounds if bound > 0)
