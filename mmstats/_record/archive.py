"""The container: a ZIP file of one JSON document and some ``.npy`` arrays of numbers."""

from __future__ import annotations

import contextlib
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from mmstats._formula import limits
from mmstats._typing import Array

DOCUMENT = "result.json"
MAX_DOCUMENT_BYTES = 2**28
# Parsed JSON takes up to this many times the room of its text.
_PARSED_GROWTH = 30
# Measurements hardly compress, and trying would take most of the time of a large save.
_LARGEST_DEFLATED_FLOATS = 2**20
_READ_BYTES = 2**22


class TooLarge(Exception):
    """The archive would unpack to more than the limits allow."""


def write(target: Any, document: Any, arrays: Sequence[Array]) -> None:
    text = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
    if len(text) > MAX_DOCUMENT_BYTES:
        raise ValueError(
            f"The result's labels and text take more than {MAX_DOCUMENT_BYTES >> 20} MB, the "
            "limit. Save it without keep_data, or drop the text columns that it does not use."
        )
    with _replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            member = zipfile.ZipInfo(_member(number))
            if array.dtype.kind != "f" or array.nbytes <= _LARGEST_DEFLATED_FLOATS:
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=array.nbytes > 2**30) as stream:
                np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)


def _member(number: int) -> str:
    return f"arrays/{number:d}.npy"


@contextlib.contextmanager
def _replacing(target: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``target`` only once it is whole and on disk."""
    if hasattr(target, "write"):
        yield target
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(target)!r}: its folder does not exist.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot save to {os.fspath(target)!r}: it is not a regular file.")
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Archive:
    """Reads an archive, and allocates no more than its directory declares."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
        self._arrays: dict[int, Array] = {}
        members = self._zip.infolist()
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it uses an unknown compression")
        self._text_size = self._zip.getinfo(DOCUMENT).file_size
        if self._text_size > MAX_DOCUMENT_BYTES:
            raise TooLarge(f"its JSON is over {MAX_DOCUMENT_BYTES >> 20} MB, the limit")
        needed = sum(member.file_size for member in members) + _PARSED_GROWTH * self._text_size
        self._needed, self._free = 0, limits.available_bytes()
        self._reserve(needed)

    def _reserve(self, size: int) -> None:
        self._needed += size
        if self._needed > self._free:
            raise TooLarge(
                f"it unpacks to about {self._needed / 1e9:,.1f} GB, and {self._free / 1e9:,.1f} GB "
                "of memory are available"
            )

    def document(self) -> Any:
        with self._zip.open(DOCUMENT) as stream:
            return json.loads(stream.read(self._text_size))

    def array(self, number: int) -> Array:
        if number in self._arrays:
            # Each further use may be a copy, as the columns of a frame are.
            self._reserve(self._arrays[number].nbytes)
        else:
            self._arrays[number] = self._read_array(self._zip.getinfo(_member(number)))
        return self._arrays[number]

    def _read_array(self, member: zipfile.ZipInfo) -> Array:
        with self._zip.open(member) as stream:
            np.lib.format.read_magic(stream)
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.kind not in "fiubmM":
                raise ValueError(f"{member.filename} does not hold numbers")
            size = member.file_size - stream.tell()
            if math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{member.filename} is not as long as its header says")
            raw = np.empty(size, np.uint8)
            for at in range(0, size, _READ_BYTES):
                part = raw[at : at + _READ_BYTES]
                if stream.readinto(part) != part.size:  # type: ignore[attr-defined]
                    raise ValueError(f"{member.filename} is cut short")
        array = raw.view(dtype).reshape(shape, order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="), copy=False)
