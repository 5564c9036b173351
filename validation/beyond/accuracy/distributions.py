"""Whole distributions from 99 quantiles on 5,000 rows, where the true one is normal.

The design is ``y = 1 + 2 x - z + (0.5 + x) e``, with x uniform on (0, 2), and z and e standard
normal. Each fit is scored on 5,000 new rows.
"""

import numpy as np
import pandas as pd
from scipy.stats import kstest, norm

from qavg import rq
from validation.report import Report

ROWS = 5000
LEVELS = np.arange(1, 100) / 100
# The fit's own rows add as much noise as the new ones. This is the 1% point for two such samples.
_FARTHEST = 1.63 * np.sqrt(2 / ROWS)


def sample(random: np.random.Generator) -> pd.DataFrame:
    x = random.uniform(0, 2, ROWS)
    z, e = random.normal(size=(2, ROWS))
    data = pd.DataFrame({"x": x, "z": z, "e": e, "centre": 1 + 2 * x - z, "scale": 0.5 + x})
    return data.assign(y=data.centre + data.scale * e)


def _scores(seed: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    data = sample(random)
    new = sample(random)
    distribution = rq("y ~ x + z", data, LEVELS).distribution(new)
    true = new.scale * (new.e * (2 * norm.cdf(new.e) - 1) + 2 * norm.pdf(new.e) - np.pi**-0.5)
    shortfall = new.centre - new.scale * norm.pdf(norm.ppf(0.05)) / 0.05
    return {
        "CRPS over the true one": distribution.crps(new.y).mean() / true.mean(),
        "PIT, distance from uniform": kstest(distribution.cdf(new.y), "uniform").statistic,
        "error of the mean": ((distribution.mean() - new.centre) / new.scale).mean(),
        "error of the 5% shortfall": (
            (distribution.expected_shortfall(0.05) - shortfall) / new.scale
        ).mean(),
    }


def run(report: Report, quick: bool) -> None:
    scores = pd.DataFrame([_scores(seed) for seed in range(3 if quick else 20)])
    report.heading(f"{len(scores)} samples; errors are in standard deviations")
    report.table(scores.agg(["min", "mean", "max"]).T.reset_index(names=""), ".4f")
    ratio, distance, *_ = scores.max()
    report.check(ratio <= 1.01, f"the CRPS is at most {ratio:.4f} of the true one (limit 1.01)")
    report.check(
        distance <= _FARTHEST,
        f"the PIT's Kolmogorov distance is at most {distance:.4f} (limit {_FARTHEST:.4f})",
    )
