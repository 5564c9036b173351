"""R's frozen answers, which make.R writes."""

import json
from pathlib import Path

import pandas as pd
import pytest

from qavg import datasets

FROZEN = json.loads(Path(__file__).with_name("frozen.json").read_text(encoding="utf-8"))


def data(name):
    if name in FROZEN["data"]:
        return pd.DataFrame(FROZEN["data"][name])
    return getattr(datasets, f"load_{name}")()


def cases(kind, **wanted):
    """Run a test on each frozen case of a kind that has the wanted values."""
    chosen = [case for case in FROZEN[kind] if all(case[k] == v for k, v in wanted.items())]
    names = [f"{case['formula']} {case.get('tau', '')}".strip() for case in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names)


def fit(model, case, **options):
    given = case["formula"], data(case["data"]), case["tau"]
    return model(*given, weights=case["weights"], **options)
