"""One call that tries the methods which suit the data."""

from dataclasses import replace
from functools import partial
from typing import Any

from qavg.core import checks
from qavg.core.parallel.runner import Runner
from qavg.data.calls import entry_point
from qavg.evaluation.backtest import run_backtest
from qavg.evaluation.holdout import run_holdout, training_rows
from qavg.evaluation.scores import MultiEvaluation
from qavg.evaluation.trials import Methods, Prepared, named, prepare
from qavg.frames.dates import as_dates, is_dated
from qavg.models.csa import csa
from qavg.models.jma import jma
from qavg.models.lasso import lasso
from qavg.models.rq import rq
from qavg.models.screen import screen

_FEW_TERMS = 30  # above this, subsets of all terms are slow and screening comes first


@entry_point
def compare(
    formula: Any, data: Any, tau: Any = 0.5, *, train_size: float | None = None, repeats: int = 50,
    window: int | None = None, horizon: int = 1, also: Any = None, missing: str = "drop",
    seed: int = 0, n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Run the methods that suit the data on the same splits, and rank them by their loss.

    Data with dates as its index, or with a `window`, goes through `backtest`; other data, or
    any with a `train_size`, through `holdout`.

    Parameters
    ----------
    formula, data, tau
        As in `rq`.
    train_size, repeats
        As in `holdout`; by default 70% of the rows train.
    window, horizon
        As in `backtest`; by default the window is 60% of the rows.
    also : callable, or dict of them by name, optional
        More methods to rank.
    missing, seed, n_jobs, progress
        As in `holdout`.

    Returns
    -------
    HoldoutResult or BacktestResult, with the best method first in `scores`

    Examples
    --------
    >>> from qavg import datasets
    >>> ranking = compare("lwage ~ educ + tenure + female", datasets.load_wage(), repeats=5)
    >>> sorted(ranking.scores.index)
    ['csa', 'csa average', 'jma', 'lasso', 'rq', 'screen']
    """
    checks.quantiles(tau)
    runner, more = Runner(seed, n_jobs, progress), {} if also is None else named(also)
    prepared = prepare(more or rq, formula, data, missing)
    n = len(prepared.design)
    dated = is_dated(as_dates(prepared.design.index))
    if window is not None or (dated and train_size is None):
        checks.unused("for a series", train_size=train_size is not None, repeats=repeats != 50)
        rows = int(0.6 * n) if window is None else checks.count("window", window)
        prepared = _with_suited(prepared, rows, seed, more)
        result = run_backtest(prepared, tau, rows, False, horizon, False, runner)
    else:
        checks.unused("for random splits", horizon=horizon != 1)
        rows = training_rows(0.7 if train_size is None else train_size, n)
        result = run_holdout(_with_suited(prepared, rows, seed, more), tau, rows, repeats, runner)
    if isinstance(result, MultiEvaluation):
        return MultiEvaluation([each._rank() for each in result])
    return result._rank()


def _with_suited(prepared: Prepared, rows: int, seed: int, more: Methods) -> Prepared:
    widths = [len(term.columns) for term in prepared.design.terms]
    job = replace(prepared.job, methods=_suited(widths, rows, seed) | more)
    return prepared._replace(job=job)


def _suited(widths: list[int], rows: int, seed: int) -> Methods:
    """The methods for terms of these widths, on this many training rows."""
    terms, average = len(widths), partial(csa, select="average", seed=seed)
    few, penalty = 1 < terms <= _FEW_TERMS, "predictors" if terms > rows else "size"
    offers: dict[str, tuple[bool, Any]] = {
        "rq": (2 * (sum(widths) + 1) <= rows, rq),
        "csa": (few, partial(csa, seed=seed)),
        "csa average": (few, average),
        "jma": (terms <= _FEW_TERMS, partial(jma, order="correlation")),
        "lasso": (terms > 1 and rows >= 10, partial(lasso, alpha="cv")),
        "screen": (terms > 1, partial(screen, penalty=penalty)),
        "screen + csa": (terms > _FEW_TERMS, partial(screen, size=8, then=average)),
    }
    return {name: method for name, (suits, method) in offers.items() if suits}
