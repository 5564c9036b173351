"""One run of Gao et al.'s simulations I and II, which are regressions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qavg import ThresholdResult, datasets, threshold
from qavg.core.arrays import Floats, Ints
from qavg.datasets import Simulation
from validation.papers import study
from validation.papers.gao import fits, rivals

CRITERIA = {
    "I": ("amma", "mma", "saic", "sbic", "aic", "bic"),
    "II": ("amma", "saic", "sbic", "aic", "bic"),
}


class Risks(NamedTuple):
    """Summed squared errors about the true mean, with a row for each point of the design."""

    methods: Floats  # the criteria, and then ARM
    singles: Floats  # the candidates, which are in the same order in every run


def fit_threshold(truth: Simulation, **options: Any) -> ThresholdResult:
    return threshold(
        f"y ~ {' + '.join(truth.data.columns[1:])}",
        truth.data,
        by="x3",
        keep=["x2", "x3"],
        grid=fits.GRID,
        rows_per_coef=fits.BARE,
        **options,
        **study.ALONE,
    )


def one_regression(
    seed: int, n: int, ratio: float, points: Sequence[tuple[float, float]]
) -> dict[str, Risks]:
    """Simulations I and II at each (zeta, R-squared). One seed gives all the same regressors.

    II has each model at every threshold, and I has each at the best of them, so one fit serves.
    """
    truths = [datasets.make_gao(n, r2=r2, zeta=zeta, ratio=ratio, seed=seed) for zeta, r2 in points]
    models = [fit_threshold(truth, gamma="average", criterion="bic")._model for truth in truths]
    first = models[0]
    assert all(np.array_equal(model.design.X, first.design.X) for model in models)
    size = first.fit.weighing.size
    data = rivals.Responses(
        X=first.design.X,
        Y=np.column_stack([model.design.y for model in models]),
        by=truths[0].data["x3"].to_numpy(),
    )
    candidates = {"I": (np.unique(size) // 2, None), "II": (size // 2, first.fit.regimes.gamma)}
    fitted = [model.fit.regimes.each(model.design) for model in models]
    risks = {}
    for name, (widths, gammas) in candidates.items():
        adaptive = rivals.arm(data, widths, gammas, fits.GRID, np.random.default_rng([seed, 1]))
        methods = []
        singles = []
        for point, truth in enumerate(truths):
            resid = data.Y[:, point] - fitted[point]
            kept = _best_of_each_size(resid, size) if name == "I" else slice(None)
            weights = fits.weights(resid[kept], size[kept], CRITERIA[name])
            misses = fitted[point][kept] - truth.location.to_numpy()
            methods.append(((np.vstack([weights, adaptive[point]]) @ misses) ** 2).sum(axis=1))
            singles.append((misses**2).sum(axis=1))
        risks[name] = Risks(np.array(methods), np.array(singles))
    return risks


def _best_of_each_size(resid: Floats, size: Ints) -> Ints:
    loss = (resid**2).sum(axis=1)
    return np.array([np.where(size == each, loss, np.inf).argmin() for each in np.unique(size)])
