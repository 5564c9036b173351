"""The effects on a distribution, beside published figures for four public data sets.

The figures are those of Stata's ivqregress, and of the R packages rifreg, qte and Counterfactual.
Where a package uses another estimator, qavg's is also computed a second way, with statsmodels.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from qavg import decompose, qte, rq, uqr
from validation.report import Report, data_file

PENSION = "net_tfa ~ inc + age + fsize + educ + marr + pira + db + hown | p401 ~ e401"
DECILES = np.arange(1, 10) / 10
STATA_ESTIMATES = np.array([3240, 3446, 3674, 4196, 5313, 7006, 9093, 10699, 15983])
STATA_ERRORS = np.array([476, 334, 319, 370, 573, 801, 1110, 1651, 3046])
STATA_WEAK_INTERVAL = (3684, 7305)  # at the median
RIFREG = {0.1: 0.1896, 0.5: 0.3266, 0.9: -0.1846}
LALONDE_CONTROLS = "age + I(age**2) + education + black + hispanic + married + nodegree"
DOUBLY_ROBUST = (-4602, 848)  # the estimate and its error
UNION_GAP = "np.log(wage) ~ tenure + ttl_exp + grade"
DISTRIBUTION_REGRESSION = {"structure": 0.157, "composition": 0.098}


def pension_data() -> pd.DataFrame:
    return pd.read_csv(data_file("pension.csv.gz")).query("inc >= 0")


def pensions(report: Report) -> None:
    fits = rq(PENSION, pension_data(), DECILES)
    estimates = fits.params.loc["p401"].to_numpy()
    as_stata = fits.with_se("ker", kernel="epanechnikov").bse.loc["p401"].to_numpy()
    table = {
        "tau": list(map(str, DECILES)),
        "qavg": estimates,
        "Stata": STATA_ESTIMATES,
        "default error": fits.bse.loc["p401"].to_numpy(),
        "with Stata's kernel": as_stata,
        "Stata's error": STATA_ERRORS,
    }
    report.heading("401(k) plans and wealth")
    report.table(pd.DataFrame(table), ".0f")
    worst = np.max(np.abs(estimates - STATA_ESTIMATES) / STATA_ERRORS)
    report.check(worst <= 0.3, f"the estimates are within {worst:.2f} of Stata's errors; limit 0.3")
    worst = np.max(np.abs(as_stata / STATA_ERRORS - 1))
    report.check(worst <= 0.02, f"with its kernel, the errors are within {worst:.1%}; limit 2%")
    ((lower, upper),) = fits[0.5].confidence_set().to_numpy()
    report.text(
        f"At the median, the weak-instrument set is {lower:.0f} to {upper:.0f}, and Stata's is "
        f"{STATA_WEAK_INTERVAL[0]} to {STATA_WEAK_INTERVAL[1]}."
    )


def unions(report: Report) -> None:
    men = pd.read_csv(data_file("men8385.csv.gz"))
    formula = "log(wage) ~ union + nonwhite + married + education + experience"
    ours = uqr(formula, men, list(RIFREG), weights="weights").params.loc["union[T.yes]"]
    theirs = pd.Series(RIFREG)
    report.heading("Unions and men's wages")
    report.table(pd.DataFrame({"tau": theirs.index, "qavg": ours, "rifreg": theirs}), ".4f")
    worst = (ours / theirs - 1).abs().max()
    report.check(worst <= 0.01, f"the coefficients are within {worst:.1%} of rifreg's; limit 1%")


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]


def training(report: Report) -> None:
    men = pd.read_csv(data_file("lalonde_psid.csv.gz"))
    fit = qte("re78 ~ treat", men, controls=LALONDE_CONTROLS, target="treated")
    score = smf.logit(f"treat ~ {LALONDE_CONTROLS}", men).fit(disp=0).predict()
    treated, others = (men["treat"].to_numpy() == value for value in (1, 0))
    earnings = men["re78"].to_numpy()
    counterfactual = weighted_median(earnings[others], (score / (1 - score))[others])
    second_way = np.median(earnings[treated]) - counterfactual
    report.heading("Job training and earnings")
    report.text(
        f"qavg has {fit.params['treat']:.0f}, with an error of {fit.bse['treat']:.0f}. The doubly "
        f"robust estimate of qte is {DOUBLY_ROBUST[0]}, with an error of {DOUBLY_ROBUST[1]}."
    )
    is_equal = np.isclose(fit.params["treat"], second_way)
    report.check(is_equal, f"the odds of statsmodels' logit, as weights, give {second_way:.0f}")


def union_gap(report: Report) -> None:
    women = pd.read_csv(data_file("nlsw88.csv.gz"))
    women = women.dropna(subset=["wage", "tenure", "ttl_exp", "grade", "union"])
    fit = decompose(UNION_GAP, women, by="union")
    groups = [rows for _, rows in women.groupby("union")]
    levels = (np.arange(100) + 0.5) / 100
    fits = [
        [smf.quantreg(UNION_GAP, rows).fit(tau, max_iter=9999) for tau in levels] for rows in groups
    ]
    first, between, second = (
        np.median([each.predict(groups[rows]) for each in fits[coefficients]])
        for coefficients, rows in ((0, 0), (0, 1), (1, 1))
    )
    table = pd.DataFrame(
        {
            "qavg": fit.params,
            "error": fit.bse,
            "statsmodels": {"structure": second - between, "composition": between - first},
            "distribution regression": DISTRIBUTION_REGRESSION,
        }
    ).dropna()
    report.heading("The union gap in women's median wages")
    report.table(table.rename_axis("part").reset_index(), ".4f")
    worst = (table["qavg"] - table["statsmodels"]).abs().max()
    report.check(worst <= 1e-4, f"statsmodels' fits give the same to {worst:.0e}; limit 1e-04")


def run(report: Report, quick: bool) -> None:
    for study in (pensions, unions, training, union_gap):
        study(report)
