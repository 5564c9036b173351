"""The bookkeeping of the replications: the tally of cells, and the runs kept on disk."""

import importlib
import sys

import joblib
import pandas as pd
import pytest

from validation.papers import cells, claims, resume
from validation.report import Report


def closed(tally):
    tally.close()
    return tally.report.failures


def test_a_miss_fails_unless_it_is_explained_or_open():
    tally = cells.Tally(Report("paper"))
    tally.add("Table 1", "a", True, cells.unknown("Unused", "It agrees."))
    tally.add("Table 1", "b", False, cells.explained("Data", "It differs."))
    tally.add("Table 1", "c", False, cells.unknown("High", "Nobody knows."))
    assert [cell.verdict for cell in tally.cells] == ["reproduced", "explained", "open"]
    assert not closed(tally)
    tally.add("Table 2", "stray", False)
    assert "stray" in closed(tally)[0]


@pytest.mark.parametrize(
    ("shift", "verdict"), [(-0.1, "reproduced"), (0.1, "explained"), (5, "unlisted")]
)
def test_an_order_that_is_clearly_reversed_is_a_miss(shift, verdict):
    tally = cells.Tally(Report("paper"))
    noise = pd.Series([-1.0, 1.0] * 10)
    claims.below(tally, "Figure 1", "a", noise + shift, 0 * noise)
    assert tally.cells[0].verdict == verdict


def test_saved_runs_serve_only_the_same_code_and_arguments(tmp_path, monkeypatch):
    saved = tmp_path / "runs"
    monkeypatch.setenv("QAVG_RESUME", str(saved))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def results(body, factor):
        (tmp_path / "some_runs.py").write_text(f"def one(run, factor):\n    return {body}\n")
        importlib.invalidate_caches()
        with joblib.parallel_config(backend="sequential"):
            found = resume.Runs()(importlib.import_module("some_runs").one, 3, factor)
        del sys.modules["some_runs"]
        return found

    assert results("run * factor", 2) == results("run * factor", 2) == [0, 2, 4]
    assert len(list(saved.iterdir())) == 1
    assert results("run * factor", 3) == [0, 3, 6]
    assert results("run + factor", 3) == [3, 4, 5]
