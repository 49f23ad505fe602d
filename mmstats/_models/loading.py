"""Opening a saved result."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import IO, Any

from mmstats._messages import strict_keywords
from mmstats._models.base import MODELS
from mmstats._record import files
from mmstats._record.data import NEEDS_ROWS, DataWithoutRows


@strict_keywords
def load(
    path: str | PathLike[str] | IO[bytes], *, namespace: Mapping[str, Any] | None = None
) -> Any:
    """Open a result that its ``save`` method wrote.

    The file holds no pickle. Its formula is evaluated only to predict, and only if it passes an
    allow-list of arithmetic, NumPy's element-wise functions and Patsy's transforms.

    Parameters
    ----------
    path : str, path or binary file
    namespace : mapping, optional
        Your own functions and variables that the formula uses, by name. The file's formula may
        call them with any arguments, so give only those.

    Raises
    ------
    DataError
        If the file is damaged or edited, is no saved result, is of a newer format or is too large.

    Notes
    -----
    The allow-list has arithmetic, comparisons and indexing; ``C``, ``I``, ``Q`` and Patsy's
    contrasts and transforms; NumPy's element-wise functions and summaries, ``np.where``,
    ``np.select``, ``np.clip``, ``np.interp`` and ``pd.cut``; and common methods of a column, such
    as ``.fillna()`` and ``.dt.year``. For any other term, and for a function missing from
    ``namespace``, only ``predict`` refuses. Give another module's function under its whole name, as
    ``"special.expit"``. Numbers and short lists from your variables are in the file.

    Too large means over 256 MB of JSON, or more than the available memory, checked before anything
    is unpacked.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> mmstats.ols("wage ~ education", wages).fit().save("wages.mmstats")
    >>> mmstats.load("wages.mmstats").params
    """
    if not isinstance(namespace, Mapping | None):
        raise TypeError(f"namespace must be a dict of names, not {type(namespace).__name__}.")
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")  # Each enters its model in MODELS.
    with files.read(path, namespace or {}) as record:
        model = MODELS[record.model]._on(record.data, record.arguments)
        fit = None if isinstance(record.data, DataWithoutRows) else model._restored(record)
        result = model._result(record, fit)
        # What every use needs, so that a damaged result fails here and not later.
        _ = result.tidy(), repr(result)
        try:
            result.summary().as_text()
        except ValueError as error:  # A fit may lack a statistic, but not for want of its rows.
            if str(error) == NEEDS_ROWS:
                raise ValueError("it lacks a statistic of its summary") from None
        return result
