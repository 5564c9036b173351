"""Survey designs against R's survey package, on its samples of California's schools."""

import warnings

import numpy as np
import pandas as pd

from qavg import rq
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r

COLUMNS = ["api00", "api99", "meals", "pw", "dnum", "stype"]
FORMULA = "api00 ~ api99 + meals"
TAUS = (0.27, 0.5, 0.81)
DRAWS = 4000
CLOSE = 0.07  # two bootstraps of so many draws differ by about 2%
# Each has a sample, and the arguments of svydesign.
DESIGNS = {
    "strata": ("apistrat", "id = ~1, strata = ~stype"),
    "clusters": ("apiclus1", "id = ~dnum"),
    "clusters in strata": ("apistrat", "id = ~dnum, strata = ~stype, nest = TRUE"),
}
OPTIONS = {
    "strata": {"strata": "stype"},
    "clusters": {"cluster": "dnum"},
    "clusters in strata": {"cluster": "dnum", "strata": "stype"},
}

# A little noise in the response makes each minimiser unique.
_START = """
    suppressMessages(library(survey)); data(api, envir = environment()); set.seed(1)
    schools <- get(sample); schools$api00 <- schools$api00 + runif(nrow(schools))
    design <- eval(parse(text = sprintf("svydesign(%s, weights = ~pw, data = schools)", arguments)))
    x <- model.matrix(as.formula(formula), schools)
    fit <- function(w, data) rq.wfit(x[w > 0, ], data$api00[w > 0], tau, w[w > 0])$coef
    errors <- function(replicated) SE(withReplicates(replicated, fit))
"""


def _in_r(name: str, code: str, tau: float = 0.5, **more: object) -> np.ndarray:
    sample, arguments = DESIGNS[name]
    return r(_START + code, sample=sample, arguments=arguments, formula=FORMULA, tau=tau, **more)


def _replicates(tally: Tally, name: str, data: pd.DataFrame, kind: str, tau: float) -> None:
    """Given the same replicates, the errors are the same."""
    made = f"made <- as.svrepdesign(design, type = '{kind}', mse = FALSE); "
    weights = _in_r(name, made + "weights(made, 'analysis')")
    scales = _in_r(name, made + "made$scale * made$rscales")
    fit = rq(FORMULA, data, tau, weights="pw", replicates=weights, replicate_scale=scales)
    tally.add(
        "errors from replicates",
        f"{name}, {kind}, {tau}",
        fit.bse,
        _in_r(name, made + "errors(made)", tau),
    )


def _linearised(tally: Tally, name: str, data: pd.DataFrame, tau: float) -> None:
    """The design's variance of the scores, within qavg's own Hessian."""
    plain = rq(FORMULA, data, tau, weights="pw", se="cluster", cluster=np.arange(len(data)))
    fit = rq(FORMULA, data, tau, weights="pw", se="cluster", **OPTIONS[name])
    X = np.column_stack([np.ones(len(data)), data[["api99", "meals"]]])
    scores = X * (tau - (fit.resid.to_numpy() <= 0))[:, None]
    weighted = scores * data.pw.to_numpy()[:, None]
    of_rows = weighted.T @ weighted * len(X) / (len(X) - 1)
    of_design = _in_r(name, "vcov(svytotal(scores, design))", scores=scores)
    if name == "clusters":  # without strata, qavg does not centre the sums, which add up to about 0
        count = data.dnum.nunique()
        of_design += np.outer(weighted.sum(axis=0), weighted.sum(axis=0)) / (count - 1)
    # The ratio of two sandwiches with one bread has the eigenvalues of that of their meats.
    ours = np.linalg.eigvals(np.linalg.solve(plain.cov_params(), fit.cov_params()))
    theirs = np.linalg.eigvals(np.linalg.solve(of_rows, of_design))
    tally.add("linearised covariance", f"{name}, {tau}", np.sort(ours.real), np.sort(theirs.real))
    tally.add("degrees of freedom", name, fit.t_test("api99").df_resid, _in_r(name, "degf(design)"))


def run(report: Report, quick: bool) -> None:
    load_loops("survey")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With only 15 clusters")
        _compare(report, quick)


def _compare(report: Report, quick: bool) -> None:
    tally = Tally(1e-7)
    drawn = Tally(CLOSE)
    for name in DESIGNS:
        values = _in_r(name, "data.matrix(schools[columns])", columns=COLUMNS)
        data = pd.DataFrame(values, columns=COLUMNS)
        for tau in TAUS[:1] if quick else TAUS:
            for kind in ("bootstrap", "JK1" if name == "clusters" else "JKn"):
                _replicates(tally, name, data, kind, tau)
            _linearised(tally, name, data, tau)
            code = f"errors(as.svrepdesign(design, type = 'subbootstrap', replicates = {DRAWS}))"
            fit = rq(FORMULA, data, tau, weights="pw", draws=DRAWS, **OPTIONS[name])
            theirs = _in_r(name, code, tau)
            drawn.add("Rao and Wu's bootstrap", f"{name}, {tau}", fit.bse, theirs, theirs)
    report.heading("Survey designs")
    tally.write(report)
    drawn.write(report)
