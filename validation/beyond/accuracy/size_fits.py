"""The averages of every subset size on many samples, so that one fit serves every rule."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from qavg import csa
from qavg.core.arrays import Floats, Ints
from qavg.core.loss import quantile, row_loss
from qavg.core.parallel.runner import Runner
from qavg.data.building.build import DataOptions, build
from qavg.ensemble.folds import make_folds
from qavg.methods.csa.subsets import average_by_size
from validation.beyond.accuracy.sources import Source

Rule = Callable[[Floats, float, Floats], Floats]  # as `size_weights`


@dataclass(frozen=True)
class SizeFit:
    train: Ints
    coef: Floats  # (sizes, columns)
    resid: Floats  # (sizes, training rows), left out


def fit_sizes(
    source: Source, tau: float, trains: list[Ints], max_models: int = 100
) -> list[SizeFit]:
    """The steps of `csa` on each training sample, up to the weighing of the sizes."""
    whole = build(source.formula, source.data, DataOptions())
    first = source.data.iloc[trains[0]]
    subsets = csa(source.formula, first, tau, max_models=max_models, n_jobs=1)._model.fit.subsets
    alone = Runner(n_jobs=1, progress=False)

    def fit(train: Ints) -> SizeFit:
        design = whole.take(train)
        coef, left_out = average_by_size(design, tau, subsets, make_folds("loo", design), alone)
        return SizeFit(train, coef, design.y - left_out)

    return [fit(train) for train in trains]


def losses(
    source: Source, tau: float, fit: SizeFit, rules: Iterable[Rule], test: Ints | None = None
) -> Floats:
    """Each rule's mean check loss, and last that of the training sample's own quantile.

    By default the test rows are all that the fit did not see.
    """
    values = source.data.to_numpy()
    new = np.delete(values, fit.train, axis=0) if test is None else values[test]
    coef = np.array([rule(fit.resid, tau, np.ones(len(fit.train))) for rule in rules]) @ fit.coef
    benchmark = np.full(len(new), quantile(values[fit.train, 0], tau))
    predicted = np.vstack([coef[:, :1] + coef[:, 1:] @ new[:, 1:].T, benchmark])
    return row_loss(new[:, 0] - predicted, tau).mean(axis=1)
