"""One block of random splits of Lee and Shin's wage data."""

from typing import Any

import pandas as pd

from qavg import CSAResult, csa, holdout, jma
from qavg.ensemble.folds import Scheme


def one_block(
    seed: int, formula: str, wage: pd.DataFrame, tau: float, size: int, splits: int, cv: Scheme
) -> pd.DataFrame:
    """A row a split, with each method's R-squared, and the k that CSA chose by `cv`."""
    chosen = []

    def recording(formula: str, data: pd.DataFrame, tau: float) -> CSAResult:
        # Each training sample draws its own subsets, so that no one draw colours a whole table.
        fit = csa(formula, _shuffled(data), tau, cv=cv, seed=sum(data.index))
        chosen.append(fit.k)
        return fit

    methods: dict[str, Any] = {"JMA": jma, "CSA": recording}
    result = holdout(
        methods,
        formula,
        wage,
        tau,
        train_size=size,
        repeats=splits,
        seed=seed,
        n_jobs=1,
        progress=False,
    )
    return result.split_scores["r2"].assign(k=chosen)


def _shuffled(data: pd.DataFrame) -> pd.DataFrame:
    """Folds are runs of rows, and the file's rows are not in random order."""
    return data.sample(frac=1, random_state=sum(data.index))
