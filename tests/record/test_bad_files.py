"""Damaged, foreign, newer and tampered files, and saves that fail."""

import contextlib
import functools
import io
import json
import pickle
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmstats
from mmstats._formula import limits
from mmstats._record import archive, files
from tests.support import saved

FIRST_FORMAT = Path(__file__).with_name("format-1")
FUZZ = settings(max_examples=250, derandomize=True, deadline=None, database=None)


@functools.cache
def good(keep_data=False):
    file = io.BytesIO()
    saved.fitted("spline").save(file, keep_data)
    return file.getvalue()


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        return {name: source.read(name) for name in source.namelist()}


def zipped(contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in contents.items():
            target.writestr(name, content)
    file.seek(0)
    return file


def edited(change, content=None, resealed=True):
    contents = members(content or good())
    document = json.loads(contents["result.json"])
    change(document)
    if resealed and "sha256" in document:
        header = ("kind", "format", "sha256")
        document["sha256"] = files._digest({k: v for k, v in document.items() if k not in header})
    return zipped(contents | {"result.json": json.dumps(document)})


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_file_is_json_and_plain_arrays():
    contents = members(good(keep_data=True))
    assert json.loads(contents.pop("result.json"))["format"] == 2
    assert {
        np.load(io.BytesIO(c), allow_pickle=False).dtype.kind for c in contents.values()
    } <= set("fiub")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a saved mmstats result"),
        (b"y,x\n1,2\n", "not a saved mmstats result"),
        (pickle.dumps([1]), "looks like a pickle"),
        (zipped({"other.txt": "text"}).read(), "not a saved mmstats result"),
        (zipped({"result.json": "[" * 100_000}).read(), "damaged"),
    ],
    ids=["empty", "csv", "pickle", "zip", "deep"],
)
def test_foreign_files(tmp_path, content, message):
    (tmp_path / "fit").write_bytes(content)
    with pytest.raises(mmstats.DataError, match=f"fit'.*{message}"):
        mmstats.load(tmp_path / "fit")


def test_a_newer_file():
    with pytest.raises(mmstats.DataError, match=r"has format 3.*Upgrade mmstats"):
        mmstats.load(edited(lambda document: document.update(format=3)))


def test_a_file_names_no_code():
    for kind in ("cv", "curves", "quantiles-bootstrap", "ols-constrained", "rlm-fit"):
        saved.fitted(kind).save(file := io.BytesIO(), keep_data=True)
        assert b"mmstats." not in members(file.getvalue())["result.json"]


@pytest.mark.parametrize("name", ["Popen", "np", "estimate_location", "__builtins__"])
def test_a_norm_is_one_of_statsmodels(name):
    def change(document):
        document["result"]["arguments"]["M"] = ["norm", name, ["dict"]]

    with pytest.raises(mmstats.DataError, match="damaged"):
        mmstats.load(edited(change))


@pytest.mark.parametrize(
    ("field", "value"), [("nobs", "many"), ("model", "Popen"), ("names", ["tuple"]), ("more", 1)]
)
def test_an_edited_field_is_refused_at_loading(field, value):
    def change(document):
        document["result"][field] = value

    with pytest.raises(mmstats.DataError, match="edited after it was saved"):
        mmstats.load(edited(change, resealed=False))
    with pytest.raises(mmstats.DataError, match="damaged"):
        mmstats.load(edited(change))


def test_arrays_hold_only_the_numbers_that_they_declare():
    contents = members(good())
    boastful = npy(np.zeros(1)).replace(b"(1,), }" + b" " * 11, b"(100000000000,), }")
    for array, message in [(npy(np.array([{}])), "not hold numbers"), (boastful, "as long as")]:
        with pytest.raises(mmstats.DataError, match=message):
            mmstats.load(zipped(contents | {"arrays/0.npy": array}))


def test_a_file_that_unpacks_too_large_is_refused_unread(monkeypatch):
    bomb = zipped(members(good()) | {"arrays/0.npy": npy(np.zeros(4_000_000))})
    monkeypatch.setattr(limits, "available_bytes", lambda: 10_000_000)
    tracemalloc.start()
    with pytest.raises(mmstats.DataError, match=r"unpacks to about.*available"):
        mmstats.load(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000
    monkeypatch.setattr(archive, "MAX_DOCUMENT_BYTES", 100)
    with pytest.raises(mmstats.DataError, match="its JSON is over"):
        mmstats.load(io.BytesIO(good()))


@FUZZ
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damaged_bytes_are_noticed_or_harmless(where, flip):
    content = bytearray(good())
    at = int(where * len(content))
    content[at] ^= flip
    try:
        loaded = mmstats.load(io.BytesIO(content if flip else content[:at]))
    except mmstats.DataError as error:
        assert "Cannot load" in str(error)
    else:
        assert saved.outputs(loaded) == saved.outputs(mmstats.load(io.BytesIO(good())))


def slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


ODD = [None, -1, 0, 10**30, 1e300, "", "x", "__class__", [], {}, ["object", 0], ["stored", 1]]


@FUZZ
@given(st.booleans(), st.booleans(), st.integers(0, 10**6), st.sampled_from(ODD))
def test_a_tampered_document_loads_or_is_refused_in_our_words(first, keep_data, which, value):
    def change(document):
        places = list(slots(document))
        node, key = places[which % len(places)]
        node[key] = value

    old = FIRST_FORMAT / f"cluster{'.rows' * keep_data}.mmstats"
    file = edited(change, old.read_bytes() if first else good(keep_data))
    with contextlib.suppress(mmstats.DataError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = mmstats.load(file)
        assert loaded.summary().as_text() and mmstats.table([loaded]).as_text()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, result = tmp_path / "fit.mmstats", saved.fitted("spline")
    result.save(path)
    before = path.read_bytes()

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path, keep_data=True)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        result.save(tmp_path / "nowhere" / "fit")
    with pytest.raises(OSError, match="not a regular file"):
        result.save(tmp_path)
