"""Saved results: the sections of a file, and the version of its format."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import IO, Any

from mmstats._formula.absent import Absent
from mmstats._formula.serialize import spec_from_json, spec_to_json
from mmstats._record import archive, format1
from mmstats._record.data import data_state, restored_data
from mmstats._record.schema import Record
from mmstats._record.structure import flattened, structured
from mmstats._record.values import Fields, ValueCodec
from mmstats.errors import DataError

FORMAT = 2
_KIND = "mmstats result"
File = str | PathLike[str] | IO[bytes]


class _Newer(Exception):
    """The file's format is later than this version's."""


def _digest(sections: Any) -> str:
    return hashlib.sha256(json.dumps(sections, separators=(",", ":")).encode()).hexdigest()


def _saveable(arguments: Mapping[str, Any]) -> Fields:
    """The arguments, but for the user's own objects, such as a norm: those are code."""
    kept = Fields(arguments)
    for name, value in arguments.items():
        try:
            ValueCodec().encode(value)
        except TypeError:
            kept[name] = Absent(
                f"This needs your {type(value).__name__}, which a file cannot hold."
            )
    return kept


def _without_code(record: Record) -> Record:
    origin = record.origin and _without_code(record.origin)
    levels = tuple(map(_without_code, record.levels))
    given = _saveable(record.arguments), _saveable(record.settings)
    return replace(record, arguments=given[0], settings=given[1], origin=origin, levels=levels)


def write(record: Record, path: File, keep_rows: bool) -> None:
    codec, data = ValueCodec(), data_state(record.data, keep_rows)
    result = flattened(_without_code(record), keep_rows)
    try:
        spec = spec_to_json(data.pop("spec"))
        sections = codec.encode(Fields(data=data, result=result))
    except TypeError as error:
        raise TypeError(
            f"Cannot save this result: {error}. Use text or numbers as labels."
        ) from None
    sections["spec"] = spec
    header = {"kind": _KIND, "format": FORMAT, "sha256": _digest(sections)}
    archive.write(path, header | sections, codec.arrays)


@contextlib.contextmanager
def read(path: File, namespace: Mapping[str, Any]) -> Iterator[Record]:
    """What `write` saved. Whatever fails while it is in use is reported as damage to the file."""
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
            sections = _sections(archive.Archive(file))
            spec = spec_from_json(sections["spec"], namespace)
            data = restored_data(sections["data"] | {"spec": spec})
            yield structured(Record, sections["result"], data)
        except (archive.TooLarge, _Newer) as error:
            raise DataError(f"Cannot load {name}: {error}.") from None
        except Exception as error:
            # Damage can surface as almost any error of zipfile, json, NumPy or pandas.
            raise DataError(
                f"Cannot load {name}: it is damaged, or is not a saved mmstats result "
                f"({str(error) or type(error).__name__:.200})."
            ) from error


def _sections(source: archive.Archive) -> dict[str, Any]:
    document = source.document()
    kind, version = document.pop("kind"), document.pop("format")
    if kind != _KIND or type(version) is not int or version < 1:
        raise ValueError("its header is not that of a result")
    if version > FORMAT:
        raise _Newer(
            f"it has format {version}, and this version of mmstats reads formats up to {FORMAT}. "
            "Upgrade mmstats"
        )
    if version == 1:
        return format1.translated(document, source.array)
    if document.pop("sha256") != _digest(document):
        raise ValueError("it was edited after it was saved")
    return {"spec": document.pop("spec")} | ValueCodec(source.array).decode(document)
