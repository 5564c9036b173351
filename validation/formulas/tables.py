"""Seeded tables with a column of each type, in each of the forms that users hold them in."""

import numpy as np
import pandas as pd
import polars as pl

from validation.rlink import robjects

ROWS = 80
TEXTS = ["ash", "Birch", "cedar", "dark elm"]
LEVELS = ["west", "east", "north"]  # not in alphabetical order
RANKS = ["low", "mid", "high"]
CODES = [2, 10, 30]  # their order as text is another
FIRST_DAY = "2020-02-27"
FORMS = ("pandas", "nullable", "arrow", "polars")
_GAPS = 4


def make_table(seed: int, gaps: bool) -> pd.DataFrame:
    """With `gaps`, the columns m, i, maybe and note have missing values."""
    random = np.random.default_rng(seed)

    def spread(values: list) -> np.ndarray:
        return random.permutation(np.resize(values, ROWS))

    table = pd.DataFrame(
        {
            "y": random.uniform(1, 9, ROWS),
            "x": random.normal(size=ROWS),
            "z": random.normal(size=ROWS).round(1),
            "pos": random.lognormal(size=ROWS).round(2) + 0.5,
            "my var": random.uniform(-3, 3, ROWS),
            "narrow": (random.integers(-20, 20, ROWS) / 8).astype(np.float32),
            "k": random.poisson(1.0, ROWS).astype(np.int16),
            "code": spread(CODES),
            "flag": spread([True, False, False]),
            "g": spread(TEXTS),
            "h": pd.Categorical(spread(LEVELS), [*LEVELS, "unused"]),
            "o": pd.Categorical(spread(RANKS), RANKS, ordered=True),
            "day": pd.Timestamp(FIRST_DAY) + pd.to_timedelta(spread([0, 1, 2, 3, 4]), "D"),
            "m": random.normal(size=ROWS),
            "i": pd.array(random.integers(-9, 30, ROWS), "Int64"),
            "maybe": pd.array(spread([True, False]), "boolean"),
            "note": spread(["no", "yes", "NA"]),
        }
    )
    for name in ("m", "i", "maybe", "note") if gaps else ():
        table.loc[random.choice(ROWS, _GAPS, replace=False), name] = None
    return table


def in_form(table: pd.DataFrame, form: str) -> pd.DataFrame | pl.DataFrame:
    if form == "nullable":
        return table.convert_dtypes()
    if form == "arrow":
        return table.convert_dtypes(dtype_backend="pyarrow")
    if form == "polars":
        enums = {name: pl.Enum(table[name].cat.categories) for name in ("h", "o") if name in table}
        return pl.from_pandas(table.astype(dict.fromkeys(enums, str))).cast(enums)
    return table


def for_r(table: pd.DataFrame, form: str) -> object:
    """The same table as R would hold it. It is built by hand, so that no converter is trusted."""
    ro = robjects()
    if form == "polars":  # every Enum has an order
        table = table.assign(h=table["h"].cat.as_ordered())
    columns = {name: _vector(column) for name, column in table.items()}
    return ro.r["data.frame"](**columns, **{"check.names": False})


def _vector(column: pd.Series) -> object:
    ro = robjects()

    def values(missing: object) -> list:
        return [missing if pd.isna(value) else value for value in column.tolist()]

    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = ro.StrVector(column.cat.categories.tolist())
        return ro.r["factor"](ro.StrVector(values(None)), levels, ordered=column.cat.ordered)
    if column.dtype.kind == "M":
        return ro.r["as.Date"](ro.StrVector(column.dt.strftime("%Y-%m-%d").tolist()))
    if column.dtype.kind == "b":
        return ro.BoolVector(values(ro.NA_Logical))
    if column.dtype.kind == "i":
        return ro.IntVector(values(ro.NA_Integer))
    if column.dtype.kind == "f":
        return ro.FloatVector(values(ro.NA_Real))
    texts = ro.StrVector([str(value) for value in values("")])
    return ro.r("function(x) replace(x, x == '', NA)")(texts)
