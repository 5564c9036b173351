"""Chen and Lee's growth-at-risk sample, and forecasts from it."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

import qavg
from validation.papers.study import with_error
from validation.report import data_file

TAU = 0.05
WINDOWS = (80, 100, 120)
FORMULA = "growth ~ . - NFCI"


def load() -> pd.DataFrame:
    """Annualised GDP growth, 1987Q3 to 2022Q3, beside the quarter before's series and NFCI."""
    series = qavg.datasets.read_fred(data_file("fred_qd.csv"))
    nfci = pd.read_csv(data_file("nfci_quarterly.csv"), index_col="date", parse_dates=True)
    known = series.join(nfci.to_period("Q")).shift(1)
    return known.loc["1987Q3":"2022Q3"].dropna(axis=1).assign(growth=400 * series["GDPC1"])


def on_nfci(formula: str, data: pd.DataFrame, tau: float, calibrate: bool = False) -> Any:
    """The regression on the NFCI alone. `csa` of one term is `rq`, and can be calibrated."""
    return qavg.csa("growth ~ NFCI", data, tau, calibrate=calibrate)


class Remembered:
    """A method that keeps its fits, by the quarter that they forecast. For one window length."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method
        self.fits: dict[pd.Period, Any] = {}

    def __call__(self, formula: str, data: pd.DataFrame, tau: float) -> Any:
        if (quarter := data.index[-1] + 1) not in self.fits:
            self.fits[quarter] = self.method(formula, data, tau)
        return self.fits[quarter]


def backtest(
    methods: Mapping[str, Any],
    data: pd.DataFrame,
    window: int,
    formula: str = FORMULA,
    adaptive: bool = False,
) -> qavg.BacktestResult:
    return qavg.backtest(
        methods, formula, data, TAU, window=window, adaptive=adaptive, progress=False
    )


def scores(result: qavg.BacktestResult) -> pd.DataFrame:
    """The scores with their standard errors, and the R-squared before the pandemic."""
    table = result.scores
    early = result.losses.loc[:"2019Q4"].mean()
    shown = pd.DataFrame({"method": table.index})
    for name, title in {"loss": "loss", "r2": "R²", "violation_rate": "violations"}.items():
        shown[title] = list(map(with_error, table[name], table[f"{name}_se"]))
    shown["R² to 2019"] = (1 - early[table.index] / early["benchmark"]).round(3).to_numpy()
    return shown


def benchmark(result: qavg.BacktestResult) -> str:
    loss = result.losses["benchmark"].mean()
    rate = (result.actual < result.benchmark).mean()
    return (
        f"{len(result.actual)} forecasts from {result.actual.index[0]}. The R² is against each "
        f"window's own quantile, which has a loss of {loss:.3f} and a violation rate of {rate:.3f}."
    )
