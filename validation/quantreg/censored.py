"""Both estimators of `crq`, against quantreg's."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

from qavg import crq, rq
from qavg.exceptions import InferenceWarning
from tests.oracles import peng_huang_miss
from validation.quantreg.tally import difference, load_loops
from validation.report import Report
from validation.rlink import r

GRID = np.arange(1, 76) / 100
SHOWN = [0.1, 0.25, 0.5, 0.75]
_EQUAL = 1e-10
# In standard errors.
_SAME = 1e-6
_NEAR = 0.1


def survival(n: int, seed: int) -> pd.DataFrame:
    """About a quarter of the rows are censored."""
    random = np.random.default_rng(seed)
    x = random.uniform(size=n)
    g = random.integers(0, 2, n) * 1.0
    time = x - g + (1 + x / 2) * random.normal(size=n)
    end = random.uniform(-1, 4, n)
    return pd.DataFrame({"y": np.minimum(time, end), "x": x, "g": g, "seen": time <= end})


def _peng_huang(report: Report, seeds: int) -> None:
    misses = []
    their_misses = []
    on_one_grid = []
    by_default = []
    for seed in range(seeds):
        data = survival(2000, seed)
        ours = crq("y ~ x + g", data, GRID, event="seen", grid=GRID).params
        X = np.column_stack([np.ones(len(data)), data.x, data.g])
        given = (X, data.y.to_numpy(), data.seen.to_numpy(), np.ones(len(data)))
        misses.append(peng_huang_miss(*given, GRID, ours.to_numpy().T))

        values = {"formula": "Surv(y, seen) ~ x + g", "data": data}
        theirs = r("peng_huang(formula, data, grid)", grid=GRID, **values)
        fits = crq("y ~ x + g", data, GRID, event="seen", draws=50, progress=False)
        errors = fits.bse.to_numpy()
        on_one_grid.append(np.abs(ours.to_numpy() - theirs.T) / errors)
        their_misses.append(peng_huang_miss(*given, GRID, theirs))
        code = "coef(crq(as.formula(formula), data = data, method = 'PengHuang'), taus)"
        by_default.append(np.abs(fits.params.to_numpy() - r(code, taus=GRID, **values)) / errors)
    report.heading(f"Peng and Huang, on {seeds} samples of 2,000 rows")
    report.check(max(misses) < _EQUAL, f"the estimating equation is off by {max(misses):.1e}")
    report.text(
        f"crq's own solutions miss it by {min(their_misses):.1e} to {max(their_misses):.1e}."
    )
    rows = [
        (
            name,
            np.mean(gaps),
            np.mean(np.less(gaps, _SAME)),
            np.mean(np.less(gaps, _NEAR)),
            np.max(gaps),
        )
        for name, gaps in (("one grid", on_one_grid), ("each its own", by_default))
    ]
    report.text("Distances from crq, in standard errors, of every coefficient at 75 quantiles:")
    report.table(
        pd.DataFrame(rows, columns=["on", "mean", "equal", "within 0.1", "largest"]), ".3f"
    )
    worst = max(map(np.mean, on_one_grid))
    report.check(
        worst <= _NEAR, f"on one grid, a sample's mean is at most {worst:.3f} (limit {_NEAR})"
    )


def _powell(report: Report, seeds: int) -> None:
    ratios = []
    unidentified = 0
    shapes = ((60, 1), (200, 3), (1000, 4))
    cases = product(range(seeds), shapes, (0.15, 0.4), (0.25, 0.5), ("left", "right"))
    for number, (_, (n, p), share, inward, side) in enumerate(cases):
        random = np.random.default_rng(number)
        X = random.normal(size=(n, p))
        latent = X.sum(axis=1) + random.standard_t(4, n) * (1 + np.abs(X[:, 0]) / 2)
        is_left = side == "left"
        limit = np.quantile(latent, share if is_left else 1 - share)
        y = np.maximum(latent, limit) if is_left else np.minimum(latent, limit)
        tau = inward if is_left else 1 - inward
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            ours = crq(y, X, tau, **{side: limit}).objective
        theirs = r("powell_loss(X, y, limit, side, tau)", X=X, y=y, limit=limit, side=side, tau=tau)
        if np.isnan(ours):
            unidentified += 1
        else:
            ratios.append(ours / theirs[0])
    ratios = np.array(ratios)
    report.heading("Powell")
    report.text(
        f"Of {len(ratios)} fits, crq fails in {(ratios == 0).sum()}, and has a higher loss in "
        f"{((ratios > 0) & (ratios < 1 - _EQUAL)).sum()}. {unidentified} more are not identified."
    )
    report.check(ratios.max() <= 1 + _EQUAL, f"the loss is at most {ratios.max():.12f} of crq's")

    data = survival(500, 0)
    gap = difference(
        crq("y ~ x + g", data, SHOWN, right=50).params, rq("y ~ x + g", data, SHOWN).params
    )
    report.check(gap < _EQUAL, f"with nothing censored, it differs from rq by {gap:.1e}")


def run(report: Report, quick: bool) -> None:
    load_loops()
    _peng_huang(report, 1 if quick else 10)
    _powell(report, 1 if quick else 25)
