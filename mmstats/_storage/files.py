"""`save` and `load`, and the version of their format."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import IO, Any

from mmstats._messages import strict_keywords
from mmstats._storage import archive
from mmstats._storage.data import check_has_rows
from mmstats._storage.objects import Reader, Writer
from mmstats.errors import DataError

FORMAT = 1
_KIND = "mmstats result"


class _Newer(Exception):
    """The file's format is later than this version's."""


def save(result: Any, path: str | PathLike[str] | IO[bytes], keep_data: bool = False) -> None:
    if keep_data:
        check_has_rows(result.model.data)
    writer = Writer(keep_data)
    try:
        root = writer.encode(result)
    except TypeError as error:
        raise TypeError(
            f"Cannot save this result: {error}. Use text or numbers as labels."
        ) from None
    document = {"kind": _KIND, "format": FORMAT, "result": root, "objects": writer.objects}
    archive.write(path, document, writer.arrays)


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
        If the file is damaged, is no saved result, is of a newer format or is too large.
    """
    if not isinstance(namespace, Mapping | None):
        raise TypeError(f"namespace must be a dict of names, not {type(namespace).__name__}.")
    with contextlib.ExitStack() as stack:
        file: Any = path
        if not hasattr(file, "read"):
            file = stack.enter_context(Path(file).expanduser().open("rb"))
        name = repr(str(getattr(file, "name", "the file")))
        start = file.read(2)
        if start != b"PK":
            pickled = " It looks like a pickle, which load() never opens." * (start[:1] == b"\x80")
            raise DataError(f"Cannot load {name}: it is not a saved mmstats result.{pickled}")
        try:
            return _read(archive.Archive(file), namespace)
        except (archive.TooLarge, _Newer) as error:
            raise DataError(f"Cannot load {name}: {error}.") from None
        except Exception as error:
            # Damage can surface as almost any error of zipfile, json, NumPy or pandas.
            raise DataError(
                f"Cannot load {name}: it is damaged, or is not a saved mmstats result "
                f"({str(error) or type(error).__name__:.200})."
            ) from error


def _read(source: archive.Archive, namespace: Mapping[str, Any] | None) -> Any:
    document = source.document()
    if document["kind"] != _KIND or type(document["format"]) is not int or document["format"] < 1:
        raise ValueError("its header is not that of a result")
    if document["format"] > FORMAT:
        raise _Newer(
            f"it has format {document['format']}, and this version of mmstats reads formats up to "
            f"{FORMAT}. Upgrade mmstats"
        )
    result = Reader(document["objects"], source.array, namespace).result(document["result"])
    # What every use needs, so that a hollow result fails here and not later.
    _ = result.params, repr(result)
    return result
