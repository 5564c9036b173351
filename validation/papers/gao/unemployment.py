"""Gao et al.'s Table 1: rolling forecasts of US unemployment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from validation.papers import cells, study
from validation.papers.gao import fits, rivals, series
from validation.papers.gao.plain import Reading
from validation.papers.gao.series import MONTHLY_CRITERIA, MONTHLY_ORDERS, Month
from validation.papers.resume import Runs
from validation.report import Report, data_file

METHODS = ["aic", "bic", "saic", "sbic", "AFTER", "mma", "amma"]
# By window: the mean and the standard deviation of the squared forecast errors, times 100.
TABLE_1 = {
    "mean": {
        60: (9.6844, 5.4289, 7.8667, 5.5677, 5.9782, 4.7168, 5.3363),
        150: (2.8071, 2.9072, 2.7287, 2.8495, 2.7696, 2.5690, 2.6127),
        250: (2.1979, 2.5954, 2.1697, 2.5803, 2.3260, 2.1750, 2.1662),
        400: (2.6816, 2.8980, 2.6597, 2.7529, 2.7379, 2.5248, 2.5193),
    },
    "std": {
        60: (32.27, 15.92, 26.22, 15.34, 17.15, 8.714, 8.683),
        150: (4.999, 5.284, 4.872, 5.209, 4.900, 4.612, 4.647),
        250: (3.276, 4.913, 3.316, 4.857, 3.708, 3.401, 3.354),
        400: (3.610, 3.894, 3.540, 3.850, 3.796, 3.406, 3.396),
    },
}
TITLES = {"mean": "MSFE", "std": "SD"}
WINDOWS = tuple(TABLE_1["mean"])
SAME = 0.05  # nothing is drawn, so a cell must be this near, as a share of the paper's
LIMITS = {
    60: (0, 1.1),
    150: (0, 1.1),
    250: (0.95, 1.05),
    400: (0.95, 1.05),
}  # AMMA over the paper's
ROWS_PER_COEF = 3  # the default of `tar`
READINGS = [Reading(rows, ties) for ties in ("low", "high") for rows in (fits.BARE, 2, 3)]
ROUNDING = 1e-6  # the adjusted Mallows weights come from a search
# The seasonal adjustment is revised for five years. These months of 2008 to 2012 stood otherwise
# in the Bureau of Labor Statistics' series as it ran to February 2014. They are from a third
# party's copy of that release.
EARLIER_RELEASE = {
    "2010-01": 9.7,
    "2010-07": 9.5,
    "2010-10": 9.5,
    "2010-12": 9.4,
    "2012-01": 8.2,
    "2012-11": 7.8,
}

REVISED = cells.explained(
    "Revised data",
    f"In the series as it stood in early 2014, {len(EARLIER_RELEASE)} months differ from ours by "
    "0.1, and two of them set our largest errors at n = 400. On that release these cells agree. "
    "The paper does not name its release, and this one was tried after seeing the gap.",
)
SMALL_REGIMES = cells.explained(
    "Small regimes",
    "At n = 60 a model has up to 26 coefficients for 48 rows, and a few wild forecasts set the "
    "row. It depends on the least size of a regime, which `tar` puts at 3 rows a coefficient, and "
    "on the regime of rows at the threshold. Each of these cells of the paper's lies within the "
    "range of the readings under Table 1, though no one reading gives the whole row. The readings "
    "were chosen after seeing the gap.",
)
UNEMPLOYMENT = cells.unknown(
    "Other unemployment cells",
    f"These differ by more than {SAME:.0%}, or in their order, on both releases of the data. A "
    "separate implementation gives the same forecasts as `tar`, and no reading under Table 1 gives "
    "a whole row of the paper's. The paper gives no settings for AFTER.",
)
UNTRACED = cells.unknown("Not traced", "This form does not look for the causes in Table 1.")


def table_1(
    report: Report, tally: cells.Tally, runs: Runs, windows: Sequence[int], readings: bool
) -> None:
    report.heading("Gao et al., Table 1: squared forecast errors × 100, US unemployment")
    rate = pd.read_csv(data_file("us_unemployment_1970_2012.csv"), index_col="month")["unrate_sa"]
    y = rate.to_numpy()
    forecasts = {n: rolling(runs, y, n) for n in windows}
    errors = {n: squared_errors(each, y) for n, each in forecasts.items()}
    report.text(
        f"Each cell is the paper's figure / ours, and agrees within {SAME:.0%}. A mean has its "
        "standard error over the months."
    )
    show(report, errors)
    check_amma(report, errors)
    check_shared_fits(report, y, forecasts)
    if not readings:
        for n in windows:
            tally_untraced(tally, n, errors[n])
        return

    earlier = np.array([EARLIER_RELEASE.get(month, value) for month, value in rate.items()])
    on_earlier = {n: squared_errors(rolling(runs, earlier, n), earlier) for n in windows}
    report.text("On the series as it stood in early 2014:")
    show(report, on_earlier)

    others = other_readings(report, runs, y, forecasts)
    for n in windows:
        tally_row(tally, n, errors[n], on_earlier[n], others[n])


def rolling(runs: Runs, y: Floats, n: int) -> pd.DataFrame:
    """Each method's one-step forecasts from windows of n months."""
    return combine(runs(series.tar_month, len(y) - n, y, n, ROWS_PER_COEF), y)


def combine(months: list[Month], y: Floats) -> pd.DataFrame:
    """Each method's forecasts of the last months of y."""
    averages, forecasts, variances = map(np.array, zip(*months, strict=True))
    weights = rivals.after(y[-len(months) :, None] - forecasts, variances)
    adaptive = np.nansum(weights * forecasts, axis=1)
    return pd.DataFrame(averages, columns=MONTHLY_CRITERIA).assign(AFTER=adaptive)[METHODS]


def squared_errors(forecasts: pd.DataFrame, y: Floats) -> pd.DataFrame:
    return 100 * forecasts.sub(y[-len(forecasts) :], axis=0) ** 2


def printed(figure: str, n: int) -> pd.Series:
    return pd.Series(TABLE_1[figure][n], METHODS)


def show(report: Report, errors: dict[int, pd.DataFrame]) -> None:
    report.table(pd.DataFrame(beside(figure, n, errors[n]) for figure in TABLE_1 for n in errors))


def beside(figure: str, n: int, errors: pd.DataFrame) -> dict[str, object]:
    row: dict[str, object] = {"figure": TITLES[figure], "n": n}
    for method, paper in printed(figure, n).items():
        own = errors[method]
        ours = study.mean_with_error(own, 2) if figure == "mean" else f"{own.std():.2f}"
        row[method] = f"{paper:.2f} / {ours}"
    return row


def check_amma(report: Report, errors: dict[int, pd.DataFrame]) -> None:
    for n, each in errors.items():
        ratio = each["amma"].mean() / printed("mean", n)["amma"]
        low, high = LIMITS[n]
        limit = f"{low} to {high}" if low else f"at most {high}"
        report.check(
            low <= ratio <= high,
            f"n = {n}: AMMA is {ratio:.3f} of the paper's; the limit is {limit}",
        )


def check_shared_fits(report: Report, y: Floats, forecasts: dict[int, pd.DataFrame]) -> None:
    gaps = []
    for n, each in forecasts.items():
        for name in MONTHLY_CRITERIA:
            fit = series.fit_tar(y[:n], MONTHLY_ORDERS, ROWS_PER_COEF, criterion=name)
            gaps.append(abs(fit.forecast().iloc[0] - each[name][0]))
    report.check(
        max(gaps) < 1e-9,
        f"the shared fits give tar's own first forecasts, to {max(gaps):.0e}; the limit is 1e-9",
    )


def other_readings(
    report: Report, runs: Runs, y: Floats, forecasts: dict[int, pd.DataFrame]
) -> dict[int, list[pd.DataFrame]]:
    """By window, the squared errors under each reading, from the plain implementation."""
    errors: dict[int, list[pd.DataFrame]] = {n: [] for n in forecasts}
    rows = []
    gaps = []
    for n in forecasts:
        for reading in READINGS:
            plain = combine(runs(series.plain_month, len(y) - n, y, n, reading), y)
            if reading == Reading(ROWS_PER_COEF):
                gaps.append((plain - forecasts[n]).abs().to_numpy().max())
            own = squared_errors(plain, y)
            errors[n].append(own)
            label = {"n": n, "rows": f"{reading.rows_per_coef:g}", "ties": reading.ties}
            rows.append(label | {m: f"{own[m].mean():.2f}, {own[m].std():.2f}" for m in own})
    report.text(
        "MSFE and SD, by the rows that a regime needs for each coefficient, and by the regime of "
        f"rows at the threshold. The paper states {fits.BARE} (one row more than coefficients) "
        f"and low; the table above has {ROWS_PER_COEF} and low."
    )
    report.table(pd.DataFrame(rows))
    report.check(
        max(gaps) < ROUNDING,
        f"plain NumPy gives all of tar's forecasts, to {max(gaps):.0e}; the limit is {ROUNDING}",
    )
    return errors


def tally_row(
    tally: cells.Tally,
    n: int,
    errors: pd.DataFrame,
    on_earlier: pd.DataFrame,
    others: list[pd.DataFrame],
) -> None:
    for figure, title in TITLES.items():
        for method, paper in printed(figure, n).items():
            read = [each[method].agg(figure) for each in others]
            if is_near(on_earlier[method].agg(figure), paper):
                exemption = REVISED
            elif n == min(WINDOWS) and min(read) <= paper <= max(read):
                exemption = SMALL_REGIMES
            else:
                exemption = UNEMPLOYMENT
            agrees = is_near(errors[method].agg(figure), paper)
            tally.add(f"Table 1, {title}", f"{method} at n = {n}", agrees, exemption)
    holds_on_earlier = orders(n, on_earlier.mean())
    for name, holds in orders(n, errors.mean()).items():
        exemption = REVISED if holds_on_earlier[name] else UNEMPLOYMENT
        tally.add("Table 1, claims", f"{name} at n = {n}", holds, exemption)


def tally_untraced(tally: cells.Tally, n: int, errors: pd.DataFrame) -> None:
    for method, paper in printed("mean", n).items():
        agrees = is_near(errors[method].mean(), paper)
        tally.add("Table 1, MSFE", f"{method} at n = {n}", agrees, UNTRACED)


def is_near(ours: float, paper: float) -> bool:
    return abs(ours / paper - 1) <= SAME


def orders(n: int, means: pd.Series) -> dict[str, bool]:
    """Whether each of the paper's claims about a row holds."""
    paper = printed("mean", n)
    best_rival = means[["aic", "bic", "saic", "sbic"]].min()
    amma_is_ahead = means["amma"] < means["mma"]
    return {
        "AMMA is below AIC, BIC and their smoothed forms": means["amma"] < best_rival,
        "the order of AMMA and MMA": amma_is_ahead == (paper["amma"] < paper["mma"]),
    }
