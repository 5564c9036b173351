"""What is not a sound file is refused, and a file is written whole or not at all."""

import io
import json
import os
import pickle
import zipfile
from collections.abc import Hashable
from typing import Any, ClassVar, get_origin

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_array_equal

import qavg
from qavg.core.stored import BY_NAME
from qavg.exceptions import ArgumentError, QavgError, StorageError
from qavg.results.saving.records import SavedOutcome
from qavg.storage import archive
from qavg.storage.decode import conforms, hints_of
from tests.saving.cases import FUNCTIONS, fitted, from_bytes, saved, table
from tests.saving.test_version_1 import file_of

NEW = table().tail(5)


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(parts, compression=zipfile.ZIP_STORED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", compression) as packed:
        for name, content in parts.items():
            packed.writestr(name, content)
    return file.getvalue()


def objects(value):
    """Every JSON object within it."""
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from objects(inner)


def edited(name, kind, /, **fields):
    """The file of a case, with other fields in its first record of a kind."""
    parts = members(file_of(name).read_bytes())
    document = json.loads(parts["model.json"])
    next(each for each in objects(document) if each.get("type") == kind).update(fields)
    return zipped(parts | {"model.json": json.dumps(document)})


def test_the_file_is_json_and_arrays_as_the_manual_says():
    parts = members(saved("rq"))
    assert json.loads(parts["format.json"]) == {"format": "qavg model", "version": 2}
    document = json.loads(parts["model.json"])
    array = document["shared"][document["model"]["predictor"]["place"]]["rule"]["coef"]
    coef = np.frombuffer(parts["arrays.bin"], array["dtype"], array["shape"][0], array["start"])
    assert_array_equal(coef, fitted("rq").params)


@given(st.data())
def test_a_changed_or_missing_byte_is_refused_or_changes_nothing(data):
    content = bytearray(saved("csa"))
    place = data.draw(st.integers(0, len(content) - 1))
    with pytest.raises(StorageError):
        from_bytes(content[:place])
    content[place] ^= data.draw(st.integers(1, 255))
    try:
        loaded = from_bytes(content)
    except StorageError:
        return
    assert_array_equal(loaded.predict(NEW), fitted("csa").predict(NEW))
    assert str(loaded.summary()) == str(fitted("csa").summary())


@given(st.data())
def test_any_edit_of_the_document_loads_or_gets_one_of_our_errors(data):
    name = data.draw(st.sampled_from(["rq with learned terms", "caviar", "stack of others"]))
    parts = members(file_of(name).read_bytes())
    document = json.loads(parts["model.json"])
    every = list(objects(document))
    record = every[data.draw(st.integers(0, len(every) - 1))]
    other = st.sampled_from([None, -1, 10**30, "x", [], {}, {"type": "shared", "place": 0}])
    record[data.draw(st.sampled_from(sorted(record)))] = data.draw(other)
    try:
        loaded = from_bytes(zipped(parts | {"model.json": json.dumps(document)}))
    except QavgError:
        return
    assert isinstance(loaded, qavg.SavedResult)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n1,2\n", "not a saved model"),
        (pickle.dumps([1]), "pickle"),
        (zipped({"other.txt": "1"}), "not a saved model"),
        (zipped({"format.json": '{"format": "qavg model", "version": 3}'}), "newer qavg.*Upgrade"),
        (zipped({"format.json": '{"format": "qavg model", "version": "1"}'}), "damaged"),
        (zipped({"format.json": " " * 2000}), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_file_is_named_for_what_it_is(content, message):
    with pytest.raises(StorageError, match=message):
        from_bytes(content)


@pytest.mark.parametrize(
    ("document", "message"),
    [("[" * 100_000, "damaged"), ('{"shared": [], "model": 1}', "holds no model")],
    ids=["deep", "empty"],
)
def test_a_document_that_is_no_model(document, message):
    with pytest.raises(StorageError, match=message):
        from_bytes(zipped(members(saved("rq")) | {"model.json": document}))


def test_a_small_file_cannot_become_a_large_one():
    with pytest.raises(StorageError, match="compressed"):
        from_bytes(zipped(members(saved("rq")), zipfile.ZIP_DEFLATED))
    with pytest.raises(StorageError, match="more bytes than it has"):
        from_bytes(edited("rq", "array", shape=[10**6, 10**6]))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.write(saved("rq"))
        file.truncate(2 * 10**9)  # it takes no room on most disks
    with pytest.raises(StorageError, match="at most"):
        qavg.load(tmp_path / "huge")


def test_a_model_past_the_limit_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setitem(archive.MOST_BYTES, "model.json", 100)
    with pytest.raises(StorageError, match="too large"):
        fitted("rq").save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "kind", "fields", "message"),
    [
        ("rq", "plane", {"type": "os.system"}, "no record"),
        ("rq", "array", {"dtype": "|O8"}, "type"),
        ("rq", "plane", {"coef": "text"}, "wrong type"),
        ("rq", "plane", {"__class__": 1}, "wrong fields"),
        ("rq", "coding", {"suffixes": []}, "do not agree"),
        ("rq by ranks", "message", {"category": "warnings"}, "do not agree"),
        ("rq with learned terms", "numpy function", {"name": "load"}, "do not agree"),
        ("rq with a function", "outside", {"name": "eval"}, "'eval', which is not built in"),
        ("rq with a function", "outside", {"name": "os.system"}, "not built in"),
    ],
)
def test_a_file_names_nothing_that_was_not_offered(name, kind, fields, message):
    with pytest.raises(StorageError, match=message):
        from_bytes(edited(name, kind, **fields), functions=FUNCTIONS)


def test_every_annotation_of_a_record_is_understood():
    """One that is not would let any value pass, as may happen with a new Python or numpy."""
    from_bytes(saved("rq"))
    hints = {hint for kind in BY_NAME.values() for hint in hints_of(kind.cls).values()}
    fields = [hint for hint in hints if get_origin(hint) is not ClassVar]
    meant_for_anything = {Any, object, Hashable, hints_of(SavedOutcome)["value"]}
    assert {hint for hint in fields if conforms(object(), hint)} <= meant_for_anything


def test_compiled_code_gets_no_place_outside_its_arrays():
    empty = {"type": "array", "dtype": "<i8", "shape": [0], "order": "C", "start": 0}
    with pytest.raises(StorageError, match="a bag do not agree"):
        from_bytes(edited("hinges", "bag", columns=empty))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "fit.qavg"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        fitted("rq").save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_file_keeps_its_mode_and_its_links(tmp_path):
    path = tmp_path / "fit.qavg"
    path.write_bytes(b"old")
    path.chmod(0o600)
    (tmp_path / "latest").symlink_to(path)
    fitted("rq").save(str(tmp_path / "latest"))
    assert path.read_bytes() == saved("rq")
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_is_no_file(tmp_path):
    for call in (fitted("rq").save, qavg.load):
        for wrong in (tmp_path, 3, io.StringIO()):
            with pytest.raises(ArgumentError, match="file"):
                call(wrong)
        with pytest.raises(FileNotFoundError):
            call(tmp_path / "absent" / "fit")
