"""One split of Xu, Zhang and Chiou's section 6."""

from itertools import product

import numpy as np
import pandas as pd

import qavg
from validation.papers.xu.methods import MOST, Nested, around, predict
from validation.papers.xu.runs import Records, by_fve

RESPONSE = "max_return_next_day"
TAUS = (0.5, 0.05, 0.01)
WIDTHS = (0, 2, 4, 8, 10, 16, 22)
FDAPACE_MOST = 22  # it keeps two components fewer than the grid has points


def split(data: pd.DataFrame, run: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """70% of the rows for training, in random order, and the rest."""
    shuffled = data.sample(frac=1, random_state=run)
    tested = int(0.3 * len(data))
    return shuffled.iloc[tested:], shuffled.iloc[:tested]


def losses_run(run: int, data: pd.DataFrame, folds: int) -> Records:
    """The J that each criterion selects, and each method's FPE times 100."""
    train, test = split(data, run)
    found = qavg.fpca(train.drop(columns=RESPONSE))
    new = found.transform(test.drop(columns=RESPONSE)).to_numpy()
    scores = found.scores
    actual = test[RESPONSE].to_numpy()
    records = []
    for tau in TAUS:
        nested = Nested(train[RESPONSE], scores, tau, folds, range(scores.shape[1] + 1))
        chosen = {name: nested.select(name.lower()) for name in ("AIC", "BIC")} | by_fve(found)
        coefs = nested.seven(around(chosen["BIC"], 8, MOST), chosen)
        for (name, j), d in product(chosen.items(), WIDTHS):
            most = nested.most if "FVE" in name else MOST
            coefs[f"{name} {d}"] = nested.coef("jma", around(j, d, most))
        losses = {k: 100 * qavg.check_loss(actual, predict(b, new), tau) for k, b in coefs.items()}
        sizes = {f"J {name}": j for name, j in chosen.items()}
        records.append({"tau": tau, "run": run} | sizes | losses)
    return records


def fdapace_sizes_run(run: int, data: pd.DataFrame) -> Records:
    """The same J under fdapace's conventions: the hours weigh alike, and 22 components are kept."""
    train, _ = split(data, run)
    curves = train.drop(columns=RESPONSE).to_numpy()
    centred = curves - curves.mean(axis=0)
    _, singular, vectors = np.linalg.svd(centred, full_matrices=False)
    values = singular[:FDAPACE_MOST] ** 2
    shares = values.cumsum() / values.sum()
    by_share = {f"FVE{g}": int((shares < g / 100).sum()) + 1 for g in (90, 95)}
    scores = pd.DataFrame(centred @ vectors[:FDAPACE_MOST].T)
    records = []
    for tau in TAUS:
        nested = Nested(train[RESPONSE], scores, tau, 2, [0])
        chosen = {name: nested.select(name.lower(), FDAPACE_MOST) for name in ("AIC", "BIC")}
        records.append({"tau": tau} | chosen | by_share)
    return records
