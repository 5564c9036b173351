"""One run of Lu and Su's simulations, one split of their wages, and one month of their returns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets
from qavg.core.arrays import Floats
from qavg.core.loss import quantile, row_loss
from qavg.core.parallel.runner import Runner
from qavg.data.building.build import DataOptions, build
from qavg.data.design.design import Design
from qavg.ensemble.criteria import CriterionInputs, weigh
from qavg.ensemble.fits import fit_all
from qavg.ensemble.folds import make_folds
from validation.papers import study

CRITERIA = ("jma", "saic", "sbic", "qric", "cv", "aic", "bic")  # the tables' columns
TAUS = (0.5, 0.05)
TEST_ROWS = 100
FIXED_MODELS = 20  # in designs 3 and 4


def nested(train: Design, tau: float) -> tuple[Floats, Floats]:
    """The coefficients that `jma` gives by each criterion, and those of the nested candidates.

    These are the steps of `jma`, with the candidates fitted once for all the criteria.
    """
    subsets = [range(size + 1) for size in range(len(train.names))]
    fits = fit_all(train, tau, subsets, make_folds("loo", train), Runner(**study.ALONE))
    evidence = CriterionInputs(
        tau=tau,
        counts=train.counts,
        loss=fits.loss,
        size=fits.rank,
        resid=lambda chosen: train.y - train.matrix.times(fits.coef[chosen]),
        left_out=train.y - fits.left_out,
        left_out_counts=train.counts,
    )
    return np.array([weigh(name, evidence) for name in CRITERIA]) @ fits.coef, fits.coef


class Split(NamedTuple):
    """Mean losses on the test rows."""

    criteria: Floats
    benchmarks: dict[str, float]


def wage_splits(
    block: int, formula: str, wage: pd.DataFrame, tau: float, size: int, splits: int
) -> list[Split]:
    """The splits that ``holdout(seed=block)`` draws."""
    rows = build(formula, wage, DataOptions())
    runner = Runner(seed=block, **study.ALONE)
    found = []
    for split in range(splits):
        order = runner.random(split).permutation(len(wage))
        train = rows.take(np.sort(order[:size]))
        found.append(_wage_split(train, rows.take(order[size:]), tau))
    return found


def _wage_split(train: Design, test: Design, tau: float) -> Split:
    coef, _ = nested(train, tau)
    constants = {
        "type 1": quantile(train.y, tau),
        "type 5": np.quantile(train.y, tau, method="hazen"),
        "type 7": np.quantile(train.y, tau, method="linear"),
        "all rows": quantile(np.append(train.y, test.y), tau),
    }
    return Split(
        criteria=row_loss(test.y - coef @ test.X.T, tau).mean(axis=1),
        benchmarks={name: row_loss(test.y - q, tau).mean() for name, q in constants.items()},
    )


def one_month(start: int, X: Floats, y: Floats, tau: float, window: int) -> Floats:
    """Each criterion's forecast of the month after a window, and then the window's quantile."""
    end = start + window
    coef, _ = nested(build(y[start:end], X[start:end], DataOptions()), tau)
    return np.append(coef @ np.append(1.0, X[end]), quantile(y[start:end], tau))


def one_run(seed: int, design: int, heteroskedastic: bool, n: int, r2: float) -> Floats:
    """At each quantile, the prediction errors of the criteria and then of the single models."""
    models = int(3 * np.cbrt(n)) if design < 3 else FIXED_MODELS
    constant = design != 2
    data = datasets.make_lu_su(
        n + TEST_ROWS,
        design=design,
        r2=r2,
        heteroskedastic=heteroskedastic,
        k=models - constant,
        seed=seed,
    ).data
    rows = build(data["y"], data.drop(columns="y"), DataOptions(intercept=constant))
    train = rows.take(np.arange(n))
    errors = []
    for tau in TAUS:
        predictions = np.vstack(nested(train, tau)) @ rows.X[n:].T
        errors.append(row_loss(rows.y[n:] - predictions, tau).mean(axis=1))
    return np.array(errors)
