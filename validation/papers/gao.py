"""Gao, Zhang, Wang, Chong and Zou, Frequentist model averaging for threshold models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg import TARResult, ThresholdResult, datasets, tar, threshold
from qavg.core.arrays import Floats
from qavg.ensemble.criteria import Evidence, weigh
from qavg.results.base import model_of
from validation.papers import gao_rivals as rivals
from validation.papers import study
from validation.report import Report, data_file

# Mean squared forecast errors times 100.
TABLE_1 = pd.DataFrame(
    {
        60: (9.6844, 5.4289, 7.8667, 5.5677, 5.9782, 4.7168, 5.3363),
        150: (2.8071, 2.9072, 2.7287, 2.8495, 2.7696, 2.5690, 2.6127),
        250: (2.1979, 2.5954, 2.1697, 2.5803, 2.3260, 2.1750, 2.1662),
        400: (2.6816, 2.8980, 2.6597, 2.7529, 2.7379, 2.5248, 2.5193),
    },
    ["aic", "bic", "saic", "sbic", "AFTER", "mma", "amma"],
)
BARS = {60: (0, 1.1), 150: (0, 1.1), 250: (0.95, 1.05), 400: (0.95, 1.05)}  # AMMA over the paper's
CRITERIA = [name for name in TABLE_1.index if name != "AFTER"]
GRID = np.arange(20, 81, 5) / 100
BARE = 1.001  # rows_per_coef for the paper's rule: a regime has one row more than coefficients
N = 100  # the sample size of the simulations' panels


class Form(NamedTuple):
    windows: Sequence[int] = tuple(TABLE_1)
    runs: int = 500
    r2: Sequence[float] = tuple(j / 10 for j in range(1, 10))
    phi: Sequence[float] = (0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)


FORMS = {
    "full": Form(),
    "short": Form(runs=100, r2=(0.1, 0.5, 0.9), phi=(0.6, 0.75, 0.9)),
    "quick": Form(windows=(400,), runs=4, r2=(0.9,), phi=(0.6,)),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    table_1(report, form)
    regressions(report, form)
    autoregressions(report, form)


def weights(fit: ThresholdResult, criteria: Sequence[str]) -> Floats:
    """A row of weights for each criterion, from the candidates of one fit by AMMA."""
    model = model_of(fit)
    resid = model.design.y - model.fit.rule.each(model.design)
    evidence = Evidence(
        tau=None,
        counts=model.design.counts,
        loss=(resid**2).sum(axis=1),
        size=fit.candidates["size"].to_numpy(),
        resid=lambda: resid,
        left_out=np.empty(0),
        left_out_counts=np.empty(0),
    )
    return np.array(
        [fit.model_weights if name == "amma" else weigh(name, evidence) for name in criteria]
    )


def fit_tar(y: Floats, max_lag: int, rows_per_coef: float, **options: Any) -> TARResult:
    return tar(y, max_lag=max_lag, grid=GRID, rows_per_coef=rows_per_coef, **options, **study.ALONE)


def each_order(fit: TARResult, y: Floats, start: int) -> tuple[Floats, Floats]:
    """Each order's one-step forecasts of ``y[start:]``, and its error variance, as (dates, orders).

    The orders that the fit left out are the highest ones, and have NaN.
    """
    model = model_of(fit)
    table = fit.candidates
    shape = (len(y) - start, model.method.lagged.lags.max_lag)
    forecasts = np.full(shape, np.nan)
    variances = np.full(shape, np.nan)
    forecasts[:, : len(table)] = model.fit.rule.each(model.read(y, {})).T[start:]
    variances[:, : len(table)] = table["loss"] * fit.nobs / (fit.nobs - table["size"])
    return forecasts, variances


def one_window(
    start: int, y: Floats, n: int, rows_per_coef: float
) -> tuple[Floats, Floats, Floats]:
    """The criteria's forecasts, and each order's forecast and error variance."""
    fit = fit_tar(y[start : start + n], 12, rows_per_coef)
    (forecasts,), (variances,) = each_order(fit, y[start : start + n + 1], n)
    return weights(fit, CRITERIA) @ forecasts[~np.isnan(forecasts)], forecasts, variances


def rolling(y: Floats, n: int, rows_per_coef: float = 3) -> pd.DataFrame:
    """Each method's one-step forecasts from windows of n months."""
    found = study.monte_carlo(one_window, len(y) - n, y, n, rows_per_coef)
    averages, forecasts, variances = map(np.array, zip(*found, strict=True))
    adaptive = np.nansum(rivals.after(y[n:, None] - forecasts, variances) * forecasts, axis=1)
    return pd.DataFrame(averages, columns=CRITERIA).assign(AFTER=adaptive)[TABLE_1.index]


def squared_errors(forecasts: pd.DataFrame, y: Floats) -> pd.DataFrame:
    return 100 * forecasts.sub(y[-len(forecasts) :], axis=0) ** 2


def table_1(report: Report, form: Form) -> None:
    report.heading("Gao et al., Table 1: mean squared forecast error × 100, US unemployment")
    y = pd.read_csv(data_file("us_unemployment_1970_2012.csv"))["unrate_sa"].to_numpy()
    forecasts = {n: rolling(y, n) for n in form.windows}
    errors = {n: squared_errors(each, y) for n, each in forecasts.items()}
    report.text("Each cell is the paper's figure / ours (its standard error).")
    report.table(
        pd.DataFrame(
            {"n": n} | {m: f"{TABLE_1[n][m]:.2f} / {study.mean_with_error(e[m], 2)}" for m in e}
            for n, e in errors.items()
        )
    )
    for n, each in errors.items():
        ratio = each["amma"].mean() / TABLE_1[n]["amma"]
        (low, high) = BARS[n]
        bar = f"{low} to {high}" if low else f"at most {high}"
        report.check(
            low <= ratio <= high, f"n = {n}: AMMA is {ratio:.3f} of the paper's; the bar is {bar}"
        )
    gap = max(
        abs(fit_tar(y[:n], 12, 3, criterion=name).forecast().iloc[0] - each[name][0])
        for n, each in forecasts.items()
        for name in CRITERIA
    )
    report.check(
        gap < 1e-9, f"the shared fits give tar's own first forecasts, to {gap:.0e}; the bar is 1e-9"
    )
    if 60 in form.windows:
        bare = squared_errors(rolling(y, 60, BARE), y)
        report.text(
            "A regime has 3 rows a coefficient here, which leaves out the high orders at n = 60. "
            "With the paper's rule, one row more than coefficients, that row is:"
        )
        report.table(pd.DataFrame([bare.apply(study.mean_with_error, digits=2)]))


def one_regression(seed: int, r2: float, gamma: str) -> tuple[dict[str, float], pd.Series]:
    """The risk of each average, and of each single model."""
    truth = datasets.make_gao(N, r2=r2, zeta=0.25, seed=seed)
    estimated = gamma == "estimate"
    fit = threshold(
        f"y ~ {' + '.join(truth.data.columns[1:])}",
        truth.data,
        by="x3",
        keep=["x2", "x3"],
        gamma=gamma,
        grid=GRID,
        rows_per_coef=BARE,
        **study.ALONE,
    )
    design = model_of(fit).design
    table = fit.candidates
    by = truth.data["x3"].to_numpy()
    criteria = ["amma", "mma", "saic", "sbic"] if estimated else ["amma", "saic", "sbic"]
    adaptive = rivals.arm(
        design.X,
        design.y,
        by,
        table["size"].to_numpy() // 2,
        table["gamma"].to_numpy(),
        GRID if estimated else None,
        np.random.default_rng([seed, 1]),
    )
    misses = model_of(fit).fit.rule.each(design) - truth.location.to_numpy()
    risks = ((np.vstack([weights(fit, criteria), adaptive]) @ misses) ** 2).sum(axis=1)
    # Across runs, a model is known by its size and, if that is not estimated, its threshold's rank.
    names = table["size"] if estimated else pd.MultiIndex.from_frame(table[["size", "n_low"]])
    return dict(zip([*criteria, "ARM"], risks, strict=True)), pd.Series(
        (misses**2).sum(axis=1), names
    )


def relative_risks(runs: int, r2: float, gamma: str) -> pd.DataFrame:
    averages, singles = zip(*study.monte_carlo(one_regression, runs, r2, gamma), strict=True)
    return study.relative(pd.DataFrame(averages), pd.DataFrame(singles))


def regressions(report: Report, form: Form) -> None:
    for number, gamma in (("I", "estimate"), ("II", "average")):
        report.heading(
            f"Gao et al., simulation {number}: risk over the best single model's, "
            f"gamma={gamma!r}, {form.runs} runs"
        )
        curve = {r2: relative_risks(form.runs, r2, gamma) for r2 in form.r2}
        panel(report, number, {f"n = {N}, ζ = 0.25": curve}, ("R²", "relative risk"))


def one_series(seed: int, phi: float) -> dict[str, float]:
    """Each method's expected squared error for the next value.

    AFTER learns from one-step forecasts of the second half, with a new fit every 25 dates.
    """
    truth = datasets.make_gao_tar(N + 1, phi=phi, seed=seed)
    y = truth.data["y"].to_numpy()
    origins = range(N // 2, N + 1, 25)
    fits = {t: fit_tar(y[:t], 6, BARE) for t in origins}
    parts = [each_order(fit, y[: t + 25], t) for t, fit in fits.items()]
    forecasts, variances = map(np.vstack, zip(*parts, strict=True))
    adaptive = rivals.after(y[N // 2 :, None] - forecasts, variances)[-1]
    criteria = ["amma", "mma", "saic", "sbic"]
    values = np.vstack([weights(fits[N], criteria), adaptive]) @ forecasts[-1]
    errors = (values - truth.location[N]) ** 2 + truth.scale[N] ** 2
    return dict(zip([*criteria, "AFTER"], errors, strict=True))


def autoregressions(report: Report, form: Form) -> None:
    report.heading(f"Gao et al., simulation III: mean squared forecast error, {form.runs} runs")
    curve = {phi: pd.DataFrame(study.monte_carlo(one_series, form.runs, phi)) for phi in form.phi}
    panel(report, "III", {f"n = {N}, σ² = 1": curve}, ("φ", "mean squared forecast error"))


def panel(report: Report, number: str, panels: study.Panels, labels: Sequence[str]) -> None:
    report.table(study.panel_table(panels, labels[0]))
    study.draw(report, f"gao-simulation-{number}", panels, labels, columns=1)
    (curve,) = panels.values()
    gaps = [runs["amma"] - runs[name] for runs in curve.values() for name in ("saic", "sbic")]
    lower = sum(gap.mean() < 0 for gap in gaps)
    worse = sum(study.z_score(gap) > 3 for gap in gaps)
    report.check(
        worse < len(gaps) / 2,
        f"the paper has AMMA below S-AIC and S-BIC in most cases; here it is below in {lower} of "
        f"{len(gaps)}, and above by 3 standard errors in {worse}; the bar is fewer than half",
    )
