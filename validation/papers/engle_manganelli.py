"""Engle and Manganelli (2004), Table 1: the asymmetric slope model on 2,892 days."""

import time

import numpy as np
import pandas as pd

from qavg import CAViaRResult, caviar
from validation.report import Report, data_file

DAYS = 2892
PRINTED_LOSS = {
    0.01: {"GM": 169.22, "IBM": 179.40, "SP500": 105.82},
    0.05: {"GM": 548.31, "IBM": 515.58, "SP500": 300.82},
}
TOLERANCE = 1e-3
SECONDS = 0.2
FINE_GRID = np.linspace(0, 0.999, 1000)


def run(report: Report, quick: bool) -> None:
    data = pd.read_csv(data_file("caviar_returns.csv"))
    caviar("GM ~ 1", data[:DAYS], progress=False)  # loads the solver
    rows = []
    fits = {}
    for tau, printed in PRINTED_LOSS.items():
        for name, loss in printed.items():
            start = time.perf_counter()
            fit = caviar(f"{name} ~ 1", data[:DAYS], tau, se="sandwich")
            seconds = time.perf_counter() - start
            later = data[DAYS:]
            fits[f"{name}, {tau}"] = fit
            rows.append(
                {
                    "series": name,
                    "tau": str(tau),
                    "loss": fit.objective,
                    "printed": loss,
                    "seconds": seconds,
                    "later violations": (later[name] < fit.predict(later)).mean(),
                }
            )
    table = pd.DataFrame(rows)
    report.heading("CAViaR, asymmetric slope")
    report.table(table, ".3f")
    report.table(_coefficients(fits))
    worst = (table["loss"] / table["printed"]).max()
    report.check(worst <= 1 + TOLERANCE, f"at most {worst:.5f} of the printed loss; limit 1.001")
    if quick:  # it runs beside other work, which would spoil a time
        return
    slowest = table["seconds"].max()
    report.check(slowest < SECONDS, f"the slowest fit takes {slowest:.3f} s; limit {SECONDS}")
    worst = max(map(_over_fine_grid, fits.values(), [data[:DAYS]] * len(fits), table["series"]))
    report.check(worst <= 1 + 1e-7, f"at most {worst:.7f} of the best loss of 1,000 decays")


def _coefficients(fits: dict[str, CAViaRResult]) -> pd.DataFrame:
    """With their standard errors."""
    cells = {
        name: fit.params.map("{:.4f}".format) + fit.bse.map(" ({:.4f})".format)
        for name, fit in fits.items()
    }
    return pd.DataFrame(cells).T.reset_index(names="fit")


def _over_fine_grid(fit: CAViaRResult, data: pd.DataFrame, name: str) -> float:
    losses = [caviar(f"{name} ~ 1", data, fit.tau, decay=decay).objective for decay in FINE_GRID]
    return fit.objective / min(losses)
