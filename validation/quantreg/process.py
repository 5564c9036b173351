"""The whole process, the rank test and marginal effects, against quantreg."""

from itertools import product

import numpy as np

from qavg import anova, rq
from validation.quantreg.cases import Case
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r

PROCESSES = [
    Case("engel", "foodexp ~ income"),
    Case("simulated", "y ~ x + z + u"),
    Case("simulated", "y ~ x + ns(z, df = 3)"),
]
SHAPES = ((50, 2), (500, 8), (2000, 5))
NESTED = [
    (Case("engel", "foodexp ~ income + log(income) + sqrt(income)"), "foodexp ~ income"),
    (Case("simulated", "y ~ x + z + u + g"), "y ~ x + z"),
]
EFFECTS = Case("simulated", "y ~ x * g + I(x^2) + log(u) * flag + ns(z, df = 3) + factor(count)")
_CHANGES = [
    ("x", "NULL"),
    ("z", "NULL"),
    ("u", "NULL"),
    ("g", "c('a', 'b')"),
    ("g", "c('a', 'c')"),
    ("flag", "c(FALSE, TRUE)"),
    *(("count", f"c(1, {level})") for level in (2, 3, 4)),
]
_FIT = "do.call(rq, list(as.formula({}), tau, quote(data), weights = w))"


def _compare_process(tally: Tally, label: str, fit: object, theirs: np.ndarray) -> None:
    tally.add("breakpoints", label, fit.tau, theirs[0])
    sizes = np.abs(theirs[3:]).max(axis=1, keepdims=True) * np.ones(theirs.shape[1])
    tally.add("coefficients", label, fit.params, theirs[3:], sizes)


def _processes(report: Report) -> None:
    tally = Tally(1e-8)
    for case in PROCESSES:
        theirs = case.r("rq(as.formula(formula), -1, data)$sol")
        _compare_process(tally, str(case), rq(case.formula, case.data, "all"), theirs)
    for n, p in SHAPES:
        random = np.random.default_rng(n)
        X = random.normal(size=(n, p - 1))
        y = X.sum(axis=1) + random.standard_t(4, n)
        theirs = r("rq(y ~ X, -1)$sol", X=X, y=y)
        _compare_process(tally, f"{n} x {p}", rq(y, X, "all"), theirs)
    report.heading("The whole process")
    tally.write(report)


def _rank_tests(report: Report) -> None:
    tally = Tally(1e-8)
    scores = ("tau", "wilcoxon", "normal", "sign")
    code = f"rank_statistic({_FIT.format('small')}, {_FIT.format('formula')}, score)"
    for (case, small), score, weighted in product(NESTED, scores, (False, True)):
        w = case.weights(weighted)
        theirs = case.r(code, small=small, score=score, tau=0.3, w=w)
        fits = [rq(formula, case.data, 0.3, weights=w) for formula in (case.formula, small)]
        ours = anova(*fits, test="rank", score=score).iloc[0]
        label = f"{case}, {score}{', weighted' if weighted else ''}"
        tally.add("statistic", label, ours["statistic"], theirs[0])
        tally.add("p-value", label, ours["pvalue"], theirs[1], 1)
    report.heading("The rank test")
    tally.write(report)


def _effects(report: Report) -> None:
    tally = Tally(1e-7)  # R's side is a finite difference
    ours = rq(EFFECTS.formula, EFFECTS.data, 0.3, se="ker").marginal_effects()
    ours = ours.set_index("term").loc[list(dict(_CHANGES))]
    each = ", ".join(f"average_effect(fit, data, '{name}', {levels})" for name, levels in _CHANGES)
    theirs = EFFECTS.r(f"fit <- rq(as.formula(formula), 0.3, data); rbind({each})")
    tally.add("average effects", str(EFFECTS), ours["estimate"], theirs[:, 0])
    tally.add("their errors", str(EFFECTS), ours["std_error"], theirs[:, 1])
    report.heading("Marginal effects, from R's model matrices and covariance")
    tally.write(report)


def run(report: Report, quick: bool) -> None:
    load_loops()
    _processes(report)
    _rank_tests(report)
    _effects(report)
