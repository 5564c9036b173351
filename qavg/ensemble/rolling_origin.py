"""Rolling-origin validation: each block of rows is forecast from a fit to the rows before it.

The first 30% of the rows only train, and the rest are cut into five blocks. `origins` and
`origin_folds` do this for one series in time order. `forward_splits` and `forward_folds` do it for
any design with dates, such as a panel, and keep the rows of a date together.

`is_persistent` tests residuals for the serial correlation that calls for such validation. A
`History` is the X and y of rows that a recursive model runs through (see `data.series.history`).
`design.dates()` is a `TimeAxis`: its `order` sorts the rows by date, its `ranks` number each row's
date from 0, and its `periods` are the distinct dates.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.data.design.design import Design
from qavg.data.series.history import History, history_of
from qavg.ensemble.folds import IN_TIME_ORDER, FoldRows, Folds
from qavg.exceptions import DataError

_FIRST_SHARE = 0.3  # of the rows, which only ever train
_BLOCKS = 5
_BEYOND_CHANCE = 3  # an autocorrelation of so many standard errors is significant
_FEWEST_FIRST = 10  # rows in the first training set
_FEWEST_ROWS = 2 * _FEWEST_FIRST


def first_origin(n: int) -> int:
    """The number of rows in the first training set, out of n."""
    return max(round(_FIRST_SHARE * n), _FEWEST_FIRST)


def block_starts(n: int) -> Ints:
    """The position of each block's first row, among n rows in time order."""
    return np.linspace(first_origin(n), n, _BLOCKS + 1).astype(np.int64)[:-1]


def origins(design: Design) -> Iterator[tuple[Design, History]]:
    """For each block of a series, the design of all earlier rows, and the block's history."""
    X, y, _ = history_of(design)
    for start, stop in pairwise([*block_starts(len(design)), len(design)]):
        # With `resumes`, the recursion continues from where the fit of the earlier rows ended.
        ahead = History(X[start:stop], y[start:stop], resumes=True)
        yield design.take(np.arange(start)), ahead


def origin_folds(design: Design) -> Folds:
    """The `Folds` that label the forecasts of the blocks of `origins`."""
    first = first_origin(len(design))
    rows = np.arange(first, len(design))
    return Folds(n=len(design), rows=rows, splits=None, fewest=first, label=IN_TIME_ORDER)


def forward_splits(design: Design) -> list[FoldRows]:
    """Each block of the later dates as a test set, with all earlier rows as its training set.

    Test rows whose fixed effects the earlier rows do not identify are removed. The list is empty if
    that removes half of them or more, or if there are too few dates or rows.
    """
    dates = design.dates()
    if dates is None or len(dates.periods) < _BLOCKS or len(design) < _FEWEST_ROWS:
        return []
    by_time = dates.ranks[dates.order]
    # The rank of the date at which each block starts. The first date is always left to train on.
    edges = np.unique([*np.maximum(by_time[block_starts(len(design))], 1), len(dates.periods)])
    splits = []
    for start, stop in pairwise(np.searchsorted(by_time, edges)):
        train = dates.order[:start]
        test = dates.order[start:stop]
        if design.effects is not None:
            test = test[design.effects.known_from(train, test)]
        splits.append(FoldRows(train, test))
    later = len(design) - len(splits[0].train)
    splits = [split for split in splits if len(split.test)]
    return splits if sum(len(split.test) for split in splits) > later / 2 else []


def forward_folds(design: Design, splits: list[FoldRows]) -> Folds:
    """The `Folds` that label predictions made on `forward_splits`."""
    rows = np.concatenate([split.test for split in splits])
    fewest = len(splits[0].train)
    return Folds(n=len(design), rows=rows, splits=None, fewest=fewest, label=IN_TIME_ORDER)


def fewest_rows(horizon: int) -> int:
    """The shortest series on which forecasts at this horizon can be validated."""
    return _FEWEST_ROWS + horizon - 1


def require_rows(design: Design, horizon: int, user: str) -> None:
    """Refuse a series shorter than `fewest_rows`. `user` names the method, for the message."""
    needed = fewest_rows(horizon)
    if len(design) < needed:
        ahead = f" to look {horizon} steps ahead" if horizon > 1 else ""
        raise DataError(
            f"{user} needs at least {needed} rows{ahead}, but there are {len(design)}. Use a "
            "longer series, or rq."
        )


def is_persistent(design: Design, resid: Floats) -> bool:
    """Whether the (n,) residuals' ranks have a significant positive autocorrelation at lag 1.

    It is taken within units if the rows have them, and otherwise between the dates' mean ranks.
    """
    dates = design.dates()
    if dates is None:
        return False
    ranks = pd.Series(resid).rank(pct=True)
    # A panel with named units, none of which has two rows on one date.
    if dates.unit_names and not len(dates.repeated()):
        earlier = dates.lagged_rows(1)
        pairs = pd.DataFrame({"now": ranks, "before": ranks.reindex(earlier).to_numpy()})
    else:
        by_date = ranks.groupby(dates.ranks).mean()
        pairs = pd.DataFrame({"now": by_date, "before": by_date.shift()})
    pairs = pairs.dropna()
    return bool(pairs.corr().to_numpy()[0, 1] * np.sqrt(len(pairs)) > _BEYOND_CHANCE)
