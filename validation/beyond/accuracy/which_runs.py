"""The runs behind `which`: every method on every split of every table."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import qavg
from qavg.core import violations
from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from validation.beyond.accuracy.rivals import RIVALS, Predictor
from validation.beyond.accuracy.sources import TAUS, Source, rare_dummies
from validation.report import Report

LEAST_TEST_ROWS = 80
MOST_TEST_ROWS = 1000
Fitter = Callable[[Floats, Floats, Sequence[float]], Predictor]


def _ours(method: Callable[..., qavg.MultiResult], **options: object) -> Fitter:
    def fit(y: Floats, X: Floats, taus: Sequence[float]) -> Predictor:
        result = method(y, X, taus, n_jobs=1, progress=False, **options)
        return lambda new: result.predict(new).to_numpy()

    return fit


OURS = {
    "auto": _ours(qavg.auto),
    "hinges": _ours(qavg.hinges),
    "csa average": _ours(qavg.csa, select="average"),
    "csa": _ours(qavg.csa),
    "jma": _ours(qavg.jma, order="correlation"),
    "lasso": _ours(qavg.lasso, alpha="cv"),
    "screen": _ours(qavg.screen),
    "rq": _ours(qavg.rq),
}
METHODS = OURS | RIVALS


def split_scores(
    source: Source, n: int, split: int, names: Sequence[str] = tuple(METHODS)
) -> list[dict[str, object]]:
    """A record for each method and quantile. `seconds` is for fitting all the quantiles."""
    values = source.data.to_numpy()[np.random.default_rng([n, split]).permutation(len(source.data))]
    train = values[:n]
    test = values[n : n + MOST_TEST_ROWS]
    varying = 1 + np.flatnonzero(np.ptp(train[:, 1:], axis=0))  # a rare dummy may be constant
    records = []
    with rare_dummies(), threadpool_limits(1):
        for name in names:
            began = time.perf_counter()
            predict = METHODS[name](train[:, 0], train[:, varying], TAUS)
            seconds = time.perf_counter() - began
            run = {"data": source.name, "n": n, "split": split, "method": name, "seconds": seconds}
            for tau, predicted in zip(TAUS, predict(test[:, varying]).T, strict=True):
                records.append(run | _scores(test[:, 0], predicted, tau))
    return records


def _scores(actual: Floats, predicted: Floats, tau: float) -> dict[str, object]:
    sides = violations.residual_signs(actual, predicted, violations.typical_magnitude(actual))
    return {
        "tau": tau,
        "loss": row_loss(actual - predicted, tau).mean(),
        "violation_rate": violations.hits(sides, tau).mean(),
    }


def all_scores(report: Report, sources: list[Source], splits: dict[int, int]) -> pd.DataFrame:
    """`splits` is their number, by training rows."""
    runs = [
        partial(split_scores, source, n, split)
        for source in sources
        for n, count in splits.items()
        if len(source.data) - n >= LEAST_TEST_ROWS
        for split in range(count)
    ]
    records = Parallel(-1)(delayed(_warmed_up)(run) for run in runs)
    scores = pd.DataFrame([record for each in records for record in each])
    scores.to_csv(report.path("beyond-which.csv"), index=False)
    return scores


def _warmed_up(run: Callable[[], list[dict[str, object]]]) -> list[dict[str, object]]:
    """Loading the kernels is no part of a method's time."""
    X = np.random.default_rng(0).normal(size=(20, 3))
    qavg.hinges(X[:, 0], X[:, 1:], n_jobs=1, progress=False)
    return run()
