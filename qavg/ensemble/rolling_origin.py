"""Leaving out rows in time order: each block is forecast from a fit to the rows before it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.data.design.design import Design
from qavg.data.series.history import History, history_of
from qavg.ensemble.folds import IN_TIME_ORDER, FoldRows, Folds
from qavg.exceptions import DataError

_FIRST_SHARE = 0.3  # of the rows, which only ever train
_BLOCKS = 5
_BEYOND_CHANCE = 3  # standard errors
_FEWEST_FIRST = 10  # rows
_FEWEST_ROWS = 2 * _FEWEST_FIRST


class ForecastOrigin(NamedTuple):
    past: Design
    ahead: History  # the block that follows it


def first_origin(n: int) -> int:
    """The rows of the shortest fit."""
    return max(round(_FIRST_SHARE * n), _FEWEST_FIRST)


def origins(design: Design) -> Iterator[ForecastOrigin]:
    X, y, _ = history_of(design)
    edges = np.linspace(first_origin(len(design)), len(design), _BLOCKS + 1).astype(int)
    for start, stop in pairwise(edges):
        ahead = History(X[start:stop], y[start:stop], resumes=True)
        yield ForecastOrigin(design.take(np.arange(start)), ahead)


def forward_splits(design: Design) -> list[FoldRows]:
    """Each block of the later dates, with all earlier rows; none unless the rows have enough dates.

    A row whose fixed effect the earlier ones do not tell is left out, and most must remain.
    """
    dates = design.dates()
    if dates is None or len(dates.periods) < _BLOCKS or len(design) < _FEWEST_ROWS:
        return []
    by_time = dates.ranks[dates.order]
    places = np.linspace(first_origin(len(design)), len(design), _BLOCKS + 1).astype(int)
    edges = np.unique([*np.maximum(by_time[places[:-1]], 1), len(dates.periods)])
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
    rows = np.concatenate([split.test for split in splits])
    fewest = len(splits[0].train)
    return Folds(n=len(design), rows=rows, splits=None, fewest=fewest, label=IN_TIME_ORDER)


def is_persistent(design: Design, resid: Floats) -> bool:
    """Whether the residuals of neighbouring dates are alike, by the correlation of their ranks."""
    dates = design.dates()
    if dates is None:
        return False
    ranks = pd.Series(resid).rank(pct=True)
    if dates.unit_names and not len(dates.repeated()):
        earlier = dates.earlier(1)
        pairs = pd.DataFrame({"now": ranks, "before": ranks.reindex(earlier).to_numpy()})
    else:
        by_date = ranks.groupby(dates.ranks).mean()
        pairs = pd.DataFrame({"now": by_date, "before": by_date.shift()})
    pairs = pairs.dropna()
    return bool(pairs.corr().to_numpy()[0, 1] * np.sqrt(len(pairs)) > _BEYOND_CHANCE)


def in_time_order(design: Design) -> Folds:
    """The rows that `origins` forecasts."""
    first = first_origin(len(design))
    rows = np.arange(first, len(design))
    return Folds(n=len(design), rows=rows, splits=None, fewest=first, label=IN_TIME_ORDER)


def fewest_rows(horizon: int) -> int:
    return _FEWEST_ROWS + horizon - 1


def require_rows(design: Design, horizon: int, user: str) -> None:
    needed = fewest_rows(horizon)
    if len(design) < needed:
        ahead = f" to look {horizon} steps ahead" if horizon > 1 else ""
        raise DataError(
            f"{user} needs at least {needed} rows{ahead}, but there are {len(design)}. Use a "
            "longer series, or rq."
        )
