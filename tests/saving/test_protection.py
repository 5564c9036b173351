"""Saving keeps a file's protection and owner, never stops short, and gives no rows away unasked."""

import contextlib
import io
import os
import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qavg
from qavg import datasets, rq
from qavg.exceptions import StorageError
from qavg.sklearn import RQRegressor, without_rows
from qavg.storage import archive
from tests.saving.cases import as_bytes, from_bytes

ENGEL = datasets.load_engel()
FIT = rq("foodexp ~ income", ENGEL)
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
NOBODY = 65534
as_root = pytest.mark.skipif(not IS_ROOT, reason="it gives files to other users")


@contextlib.contextmanager
def ordinary_user():
    as_bytes(FIT)  # imports what saving needs, which that user may not be able to read
    if IS_ROOT:
        os.seteuid(NOBODY)
    try:
        yield
    finally:
        if IS_ROOT:
            os.seteuid(0)


@pytest.fixture
def path():
    """An earlier file, in a folder that anyone may write in."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        path = Path(folder) / "fit.qavg"
        path.write_bytes(b"earlier")
        yield path


def test_a_write_protected_file_stays(path):
    path.chmod(0o444)
    with ordinary_user(), pytest.raises(PermissionError):
        FIT.save(path)
    assert path.read_bytes() == b"earlier"


@as_root
@pytest.mark.parametrize("user", [contextlib.nullcontext, ordinary_user])
def test_owner_group_and_mode_stay(path, user):
    os.chown(path, 1234, 4321)
    path.chmod(0o646)
    with user():
        FIT.save(path)
    status = path.stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (1234, 4321, 0o646)
    assert qavg.load(path).params.equals(FIT.params)
    assert list(path.parent.iterdir()) == [path]


def test_a_file_with_two_names_keeps_both_or_its_old_bytes(path, monkeypatch):
    other = path.with_name("other")
    os.link(path, other)
    write_all = archive.write_all

    def on_a_full_disk(stream, content):
        write_all(stream, content[:100])
        if len(content) > 100:
            raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(archive, "write_all", on_a_full_disk)
        with pytest.raises(OSError, match="No space"):
            FIT.save(path)
    assert other.read_bytes() == b"earlier"
    FIT.save(path)
    assert other.read_bytes() == as_bytes(FIT)


class Narrow(io.RawIOBase):
    """Takes a hundred bytes at a time, until it is full."""

    def __init__(self, room):
        self.taken = b""
        self.room = room

    def write(self, content):
        part = bytes(content[: min(100, self.room - len(self.taken))])
        self.taken += part
        return len(part)


def test_a_short_write_is_carried_on_or_raises():
    roomy = Narrow(10**6)
    FIT.save(roomy)
    assert roomy.taken == as_bytes(FIT)
    with pytest.raises(OSError, match="took only 250 of"):
        FIT.save(Narrow(250))


@pytest.mark.parametrize("tau", ["all", np.arange(1, 100) / 100])
def test_planes_that_meet_in_the_rows_are_saved_only_on_request(tau):
    fit = rq("foodexp ~ income", ENGEL, tau)
    with pytest.raises(StorageError, match="reveal_rows=True"):
        as_bytes(fit)
    with pytest.raises(StorageError, match="reveal_rows=True"):
        without_rows({"model": fit})
    loaded = from_bytes(as_bytes(fit, levels=None, reveal_rows=True))
    assert loaded.params.equals(fit.params)


def test_a_usual_grid_of_quantiles_needs_no_word():
    fit = rq("foodexp ~ income", ENGEL, np.arange(1, 20) / 20)
    assert from_bytes(as_bytes(fit, levels=None)).params.equals(fit.params)


def test_neighbouring_thresholds_are_not_saved(tmp_path):
    """The difference between two such fits, or between their losses, is one row."""
    path = tmp_path / "fit.qavg"
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 3)), columns=["y", "x", "z"])
    fit = qavg.threshold("y ~ x", data, by="z", gamma="average")
    fit.save(path)
    model = qavg.load(path)
    assert model.predict(data).equals(fit.predict(data))
    assert model.candidates.equals(fit.candidates[fit.model_weights > 0])
    content = path.read_bytes()
    assert sum(z.tobytes() in content for z in data.z.to_numpy()) <= len(model.candidates) < 10

    smooth = qavg.threshold("y ~ x", data, by="z", gamma="average", criterion="saic")
    with pytest.raises(StorageError, match="reveal_rows=True"):
        smooth.save(path)
    smooth.save(path, reveal_rows=True)
    assert qavg.load(path).candidates.equals(smooth.candidates)


def test_a_pickled_estimator_of_many_quantiles_needs_the_word_too():
    X = ENGEL[["income"]]
    estimator = RQRegressor(tau=np.arange(1, 100) / 100).fit(X, ENGEL.foodexp)
    for ship in (pickle.dumps, without_rows):
        with pytest.raises(StorageError, match="reveal_rows=True.*without_rows"):
            ship(estimator)
    shipped = pickle.dumps(without_rows(estimator, levels=None, reveal_rows=True))
    assert np.array_equal(pickle.loads(shipped).predict(X), estimator.predict(X))


SMOOTH = partial(qavg.threshold, by="income", gamma="average", criterion="saic")


@pytest.mark.parametrize(
    ("member", "tau"),
    [(SMOOTH, 0.5), (partial(qavg.stack, [SMOOTH], cv=2), 0.5), (rq, np.arange(1, 50) / 50)],
    ids=["thresholds", "within another stack", "quantiles"],
)
def test_a_stack_is_refused_if_a_member_would_be(member, tau):
    def constant(formula, data, tau):
        return rq("foodexp ~ 1", data, tau)

    fit = qavg.stack([member, constant], "foodexp ~ income", ENGEL[:80], tau, cv=2)
    with pytest.raises(StorageError, match="reveal_rows=True"):
        as_bytes(fit, levels=None)
    loaded = from_bytes(as_bytes(fit, levels=None, reveal_rows=True))
    assert loaded.predict(ENGEL).equals(fit.predict(ENGEL))
