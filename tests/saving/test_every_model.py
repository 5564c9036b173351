"""Every model survives its file."""

import inspect
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import qavg
from qavg.core.stored import BY_NAME
from qavg.exceptions import ArgumentError
from tests.manual import ROOT
from tests.saving.cases import (
    CASES,
    EVERY,
    FUNCTIONS,
    ROWS,
    SINCE_VERSION_1,
    answers,
    fitted,
    from_bytes,
    saved,
    table,
)

NEW = table().iloc[ROWS:]
IN_ANOTHER_PROCESS = """
import json, pathlib, sys, qavg
files = sorted(pathlib.Path(sys.argv[1]).iterdir())
models = {file.stem: qavg.load(file, functions={"bend": lambda x: abs(x) ** 1.5}) for file in files}
from tests.saving.cases import ROWS, answers, table
print(json.dumps({name: answers(name, fit, table().iloc[ROWS:]) for name, fit in models.items()}))
"""


def assert_same(found, expected):
    if isinstance(expected, pd.Series):
        assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.DataFrame):
        assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key, value in expected.items():
            assert_same(found[key], value)
    else:
        assert_array_equal(found, expected)


def check_attributes(loaded, fit):
    """Each is the same, or else says that it needs the rows."""
    kept = 0
    for name, _ in inspect.getmembers(type(fit), lambda member: isinstance(member, property)):
        if name.startswith("_"):
            continue
        try:
            found = getattr(loaded, name)
        except ArgumentError:
            with pytest.raises(ArgumentError, match="no training rows"):
                getattr(loaded, name)
        else:
            kept += 1
            assert_same(found, getattr(fit, name))
    assert kept >= len(["params", "nobs", "tau"])


def check_no_rows(content):
    """No response is in the file, as bytes or as text, but for a few that are state."""
    y = table().y.iloc[:ROWS]
    found = [value for value in y if np.float64(value).tobytes() in content]
    found += [value for value in y if repr(value).encode() in content]
    assert len(found) <= ROWS // 5
    assert b"2001-03" not in content


@pytest.mark.filterwarnings("ignore:se='rank' gives intervals")
def test_every_model_is_the_same_in_a_fresh_process(tmp_path):
    """One test, since the fits are slow and each worker would make its own."""
    for name in EVERY:
        fit = fitted(name)
        loaded = from_bytes(saved(name), functions=FUNCTIONS)
        (tmp_path / f"{name}.qavg").write_bytes(saved(name))
        more = EVERY[name][0].more(NEW)
        assert_same(loaded.predict(NEW, **more), fit.predict(NEW, **more))
        assert_same(loaded.tidy(), fit.tidy())
        assert str(loaded.summary()) == str(fit.summary())
        check_no_rows(saved(name))
        if name != "process":
            assert str(qavg.coefficient_table(loaded)) == str(qavg.coefficient_table(fit))
        if not isinstance(fit, qavg.MultiResult):
            check_attributes(loaded, fit)

    command = [sys.executable, "-c", IN_ANOTHER_PROCESS, str(tmp_path)]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    for name, found in json.loads(printed).items():
        assert json.dumps(found) == json.dumps(answers(name, fitted(name), NEW)), name
    assert len(json.loads(printed)) == len(EVERY)


def test_the_cases_have_every_kind_of_result():
    results = {name for name in qavg.__all__ if name.endswith("Result")}
    no_models = {"BacktestResult", "CombinationResult", "HoldoutResult", "FPCAResult"}
    no_models |= {"Result", "SavedResult", "UQRResult", "QTEResult", "DecompositionResult"}
    files = (ROOT / "tests" / "saving" / "version_1").glob("*.qavg")
    kinds = {repr(qavg.load(file, functions=FUNCTIONS)) for file in files}
    kinds |= {repr(from_bytes(saved(name))) for name in SINCE_VERSION_1}
    assert [name for name in results - no_models if not any(name in k for k in kinds)] == []


def test_load_alone_knows_every_record():
    script = (
        "import io, qavg; from qavg.core.stored import BY_NAME; qavg.load({!r}); print(*BY_NAME)"
    )
    file = str(ROOT / "tests" / "saving" / "version_1" / "rq.qavg")
    printed = subprocess.check_output([sys.executable, "-c", script.format(file)], text=True)
    for name in qavg.__all__:
        getattr(qavg, name)
    assert [name for name in BY_NAME if name not in printed] == []


def test_a_loaded_model_can_be_saved_pickled_and_drawn():
    loaded = from_bytes(saved("rq at several"))
    copy = pickle.loads(pickle.dumps(loaded))
    assert_same(copy.predict(NEW), loaded.predict(NEW))
    assert_same(copy.distribution(NEW).mean(), fitted("rq at several").distribution(NEW).mean())
    assert [panel.get_title() for panel in loaded.plot()] == list(loaded.params.index)
    assert loaded.plot_fan(NEW).has_data()
    assert loaded[0.25].plot().has_data()


def test_the_same_model_gives_the_same_bytes(tmp_path):
    from_bytes(saved("csa at several")).save(tmp_path / "copy")
    CASES["csa"].fit(table().iloc[:ROWS], [0.75, 0.25]).save(tmp_path / "anew")
    assert (tmp_path / "anew").read_bytes() == saved("csa at several")
    assert_allclose(qavg.load(tmp_path / "copy").params, fitted("csa at several").params)
