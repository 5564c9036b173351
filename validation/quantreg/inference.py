"""Standard errors, rank intervals, tests and likelihoods, against quantreg's."""

from itertools import product
from typing import Any

import numpy as np

from qavg import anova, rq
from validation.quantreg.cases import MAIN, Case
from validation.quantreg.tally import Tally, difference, load_loops
from validation.report import Report

NESTED = [
    ("engel", "foodexp ~ income + I(income^2 / 1000)", "foodexp ~ income"),
    ("stackloss", "stack.loss ~ Air.Flow + Water.Temp + Acid.Conc.", "stack.loss ~ Air.Flow"),
    ("wage", "lwage ~ educ + exper + tenure + female", "lwage ~ educ + female"),
    ("simulated", "y ~ x * g + z", "y ~ x + g + z", "y ~ x"),
]

_RANK = "ends of rank intervals"
_RAW = "nid, y as given"

# `settled` says whether every regression behind a kind of standard error has one minimiser.
_START = """
    refit <- function(f, tau) do.call(rq, c(list(as.formula(f), tau, quote(data)), weights))
    weights <- if (all(w == 1)) list() else list(weights = w)
    fit <- refit(formula[1], tau[1])
    frame <- model.frame(fit)
    w <- if (length(weights)) model.weights(frame) else 1
    x <- w * model.matrix(terms(fit), frame)
    y <- w * model.response(frame)
    settled <- function(tau, se = "ker", hs = TRUE) {
        h <- bandwidth.rq(tau, length(y), hs)
        if (se == "iid") {
            e <- drop(y - x %*% fit_br(x, y, tau))
            i <- sum(abs(e) < 1.5e-8) + seq_len(1 + max(ncol(x) + 1, ceiling(length(y) * h)))
            if (!is_unique(cbind(1, i), sort(e[order(abs(e))][i]), 0.5)) return(FALSE)
        }
        while (tau - h < 0 || tau + h > 1) h <- h / 2
        all(sapply(tau + c(0, if (se == "nid") c(-h, h)), is_unique, x = x, y = y))
    }
"""


class _Pair:
    """One problem, as qavg's fit and as the start of some R code."""

    def __init__(self, tally: Tally, case: Case, tau: Any, weighted: bool) -> None:
        self.tally = tally
        self.label = f"{case}, tau {tau}{(', weighted' if weighted else '')}"
        self.case = case
        self.tau = tau
        self.w = case.weights(weighted)
        self.fit = self.refit(case.formula)

    def refit(self, formula: str, se: str = "nid") -> Any:
        return rq(formula, self.case.data, self.tau, weights=self.w, se=se)

    def r(self, code: str, **values: Any) -> Any:
        return self.case.r(_START + code, tau=self.tau, w=self.w, **values)

    def compare(self, quantity: str, ours: Any, code: str, needs: str, **values: Any) -> None:
        """Compare entry by entry, unless the R condition `needs` is false."""
        theirs = self.r(f"if ({needs}) {{ {code} }}", **values)
        if theirs.size:
            self.tally.add(quantity, self.label, ours, theirs, theirs)
        else:
            self.tally.skip(quantity)


def _errors(pair: _Pair, se: str, bandwidth: str) -> None:
    ours = pair.fit.with_se(se, bandwidth=bandwidth).bse
    hs = bandwidth == "hall-sheather"
    code = "summary(fit, se = se, hs = hs == 1)$coefficients[, 2]"
    name = f"{se}, {bandwidth}"
    needs = "settled(tau, se, hs == 1)"
    pair.compare(_RAW if se == "nid" else name, ours, code, needs, se=se, hs=hs)
    if se == "nid":
        rescale = "unit <- mean(abs(w * resid(fit))); fit <- rq(y / unit ~ x - 1, tau); unit * "
        pair.compare(f"{name}, y rescaled", ours, rescale + code, needs, se=se, hs=hs)


def _rank(pair: _Pair, alpha: float) -> None:
    """Compare end by end. Where quantreg differs, a walk of cold fits in R must show why."""
    ours = pair.fit.with_se("rank").conf_int(alpha).to_numpy()
    theirs = pair.r('summary(fit, se = "rank", alpha = alpha)$coefficients[, 2:3]', alpha=alpha)
    theirs[np.abs(theirs) > 1e300] *= np.inf  # R writes the largest float for an open end
    for (j, side), end in np.ndenumerate(ours):
        scale = np.abs([*theirs[j], pair.fit.params.iloc[j]])
        scale = scale[np.isfinite(scale)].max()
        label = f"{pair.label}, column {j + 1}"
        if difference(end, theirs[j, side], scale) <= pair.tally.limit:
            pair.tally.add(_RANK, label, end, theirs[j, side], scale)
            continue
        code = "rank_end(x, y, tau, j, side, alpha, nudge)"
        nudge = 1e-5 * min(abs(end - pair.fit.params.iloc[j]), scale)
        walked, *step, unique, tied = pair.r(
            code, j=j + 1, side=2 * side - 1, alpha=alpha, nudge=nudge
        )
        if not unique and min(step) <= end <= max(step):
            pair.tally.skip(_RANK)
        elif tied:
            pair.tally.add(f"{_RANK} past a tie, against cold fits", label, end, walked, scale)
        else:
            pair.tally.add(_RANK, label, end, theirs[j, side], scale)


def _likelihood(pair: _Pair) -> None:
    """R's weighted fits keep the unweighted loss, so it gets the rows times their weights."""
    fit = pair.fit
    code = "fit <- rq(y ~ x - 1, tau); c(logLik(fit), AIC(fit), AIC(fit, k = -1))"
    pair.compare("logLik, AIC, BIC", [fit.llf, fit.aic, fit.bic], code, "TRUE")


def _nested(pair: _Pair, formulas: list[str], se: str) -> None:
    pair.compare(
        "anova, nested",
        anova(*(pair.refit(f, se) for f in formulas))[["df", "df_resid", "statistic"]],
        "as.matrix(do.call(anova, c(lapply(formula, refit, tau), se = se))$table[, 1:3])",
        "settled(tau, se)",
        formula=formulas,
        se=se,
    )


def _slopes(pair: _Pair, joint: bool, se: str) -> None:
    pair.compare(
        f"anova, equal slopes, {'joint' if joint else 'separate'}",
        anova(pair.fit.with_se(se), joint=joint)[["df", "df_resid", "statistic"]],
        "as.matrix(anova(refit(formula, tau), se = se, joint = joint == 1)$table[, 1:3])",
        "all(sapply(tau, settled, se))",
        joint=joint,
        se=se,
    )


def run(report: Report, quick: bool) -> None:
    load_loops()
    tally = Tally(1e-6)
    taus = (0.25,) if quick else (0.1, 0.25, 0.5, 0.9)
    for case, tau, weighted in product(MAIN, taus, (False, True)):
        pair = _Pair(tally, case, tau, weighted)
        for se, bandwidth in product(("nid", "iid", "ker"), ("hall-sheather", "bofinger")):
            _errors(pair, se, bandwidth)
        _rank(pair, 0.05 if weighted else 0.1)
        _likelihood(pair)
    for (name, *formulas), tau, weighted, se in product(NESTED, taus, (0, 1), ("nid", "ker")):
        _nested(_Pair(tally, Case(name, formulas[0]), tau, bool(weighted)), formulas, se)
    with_intercept = [case for case in MAIN if "~ 0" not in case.formula]  # R's test needs one
    for case, weighted in product(with_intercept, (False, True)):
        pair = _Pair(tally, case, [0.25, 0.5, 0.75], weighted)
        for joint, se in product((True, False), ("nid", "ker")):
            _slopes(pair, joint, se)
    report.heading("Inference")
    tally.write(report, unbarred=[_RAW])
    over = sum(gap > tally.limit for gap, _ in tally.found[_RAW])
    report.text(
        f"With y as given, {over} of {len(tally.found[_RAW])} nid cases are above "
        f"{tally.limit:.0e}. "
        "quantreg takes 1.5e-8 off each row's gap between the fits at tau ± h, whatever the units "
        "of y; qavg takes that share of the mean absolute residual. The two are the same when R "
        "gets y divided by that mean, which the rescaled rows check."
    )
    report.text(
        "A rank interval's end is interpolated along a step of the test statistic. Where the fit "
        "on that step is not unique, qavg's end is only checked to lie on the step. Past a point "
        "where two rows tie, an end that differs from quantreg's is compared with the one that "
        "cold fits by rq.fit.br give."
    )
