"""The bridge: R objects in, R objects out, `qavg.r.check`, and qavg called from R."""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qavg
from qavg import csa, flqr, jma, lasso, rq, screen, tar, threshold
from validation.quantreg.cases import FORMULAS, MAIN, Case, simulate
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r, robjects

PAGE = Path(__file__).parents[2] / "vignettes" / "from-r.md"
HOSTILE = ['x"); stop("', "a`b", "`); stop(1); (`", "a\\`); stop(1); (`", "a\\", "a\nb", "if"]
RESERVED = ["...", "..1", "(weights)", ".weights", ""]  # R cannot use these, even quoted
_CURVES = np.random.default_rng(0).normal(size=(90, 12)).cumsum(axis=1)
MODELS = {
    "rq": rq,
    "csa": csa,
    "jma": jma,
    "screen": screen,
    "lasso": lasso,
    "flqr": partial(flqr, curves=_CURVES),
    "threshold": partial(threshold, by="x"),
}

# The levels are out of alphabetical order, and each type of column has an NA.
_FRAME = """data.frame(
    y = replace(5 + sin(1:90) + cos(1:90 * 7), 1, NA), x = replace(cos(1:90 * 7), 2, NA),
    g = factor(replace(rep_len(c("a", "b", "c"), 90), 3, NA), c("c", "a", "b")),
    count = replace(1:90 %% 7L, 4, NA), flag = replace(1:90 %% 4 == 0, 5, NA),
    text = replace(rep_len(c("NA", "no", "no", "NA", "no"), 90), 6, NA)
)"""


def _twin() -> pd.DataFrame:
    """The same frame, made in Python."""
    i = np.arange(1, 91)
    frame = pd.DataFrame(
        {
            "y": 5 + np.sin(i) + np.cos(7 * i),
            "x": np.cos(7 * i),
            "g": pd.Categorical(np.resize(["a", "b", "c"], 90), ["c", "a", "b"]),
            "count": i % 7,
            "flag": pd.array(i % 4 == 0, "boolean"),
            "text": np.resize(["NA", "no", "no", "NA", "no"], 90),
        }
    )
    return frame.mask(np.eye(*frame.shape, dtype=bool))


def _hand_over(fit: Any) -> None:
    """Make a result R's variable `.fit`."""
    robjects().globalenv[".fit"] = fit.to_r()


def _models(tally: Tally, report: Report) -> None:
    R = robjects().r
    formula = "y ~ x + g + count + flag + text"
    fits = {
        name: (model(R(formula), R(_FRAME), 0.3), model(formula, _twin(), 0.3))
        for name, model in MODELS.items()
    }
    series = R("log10(datasets::lynx)")
    fits["tar"] = tar(series, 0.3, max_lag=2), tar(np.array(series), 0.3, max_lag=2)
    for name, (fit, twin) in fits.items():
        tally.add("R's frame and formula against pandas", name, fit.params, twin.params)
        tally.add("rows used with R's NA", name, fit.nobs, twin.nobs)
        if name != "rq":
            _hand_over(fit)
            named = r("c(is.list(.fit), names(.fit$params) == own)", own=list(twin.params.index))
            tally.add("named lists: names", name, named, np.ones(1 + len(twin.params)))
            tally.add("named lists: values", name, fit.params, r(".fit$params"))
    checked = ("rq", "csa", "jma", "screen", "flqr")
    _verdicts(report, "each model", [fits[name][0] for name in checked])


def _contrasts(tally: Tally) -> None:
    """An R factor keeps its own coding."""
    R = robjects().r
    formula = "y ~ x * g"
    for coded in ("g", "ordered(g)", "C(g, contr.sum)", "`contrasts<-`(g, , contr.helmert(3))"):
        frame = f"transform({_FRAME}, g = {coded})"
        theirs = r(f"coef(rq({formula}, 0.31, {frame}))")
        tally.add(
            "R's factors against quantreg", coded, rq(R(formula), R(frame), 0.31).params, theirs
        )


def _times(tally: Tally) -> None:
    """R's times keep their zone, and a list column does no harm where no model uses it."""
    R = robjects().r
    formula = 'y ~ x + I(when >= "2020-01-03")'
    for kind in ("as.POSIXct", "as.POSIXlt"):
        when = f'{kind}(as.POSIXct("2020-01-01", tz = "Asia/Tokyo") + 3600 * 1:90)'
        frame = f"local({{d <- {_FRAME}; d$when <- {when}; d$tags <- as.list(1:90); d}})"
        theirs = r(f"coef(rq(y ~ x + I(1:90 >= 48), 0.31, {_FRAME}))")
        tally.add("R's times in their zone", kind, rq(formula, R(frame), 0.31).params, theirs)


def _update(tally: Tally) -> None:
    _hand_over(rq("y ~ x + z", data := simulate(100), 0.3))
    theirs = r("coef(update(.fit, . ~ . - z, tau = 0.6))")
    tally.add("rq: update", "y ~ x + z", rq("y ~ x", data, 0.6).params, theirs)


def _verdicts(report: Report, what: str, fits: list[Any]) -> None:
    verdicts = pd.Series([qavg.r.check(fit).attrs["verdict"] for fit in fits]).value_counts()
    report.check("DIFFERENT" not in verdicts, f"qavg.r.check on {what}: {verdicts.to_dict()}")


def _as_rq(tally: Tally, case: Case, tau: Any, weighted: bool) -> Any:
    fit = rq(case.formula, case.data, tau, weights=case.weights(weighted), se="ker")
    _hand_over(fit)
    kind = "rq" if np.isscalar(tau) else "rqs"
    label = f"{case}{(', weighted' if weighted else '')}"
    tally.add(f"{kind}: class", label, r("inherits(.fit, kind)", kind=kind), 1)
    tally.add(f"{kind}: coef", label, fit.params, r("coef(.fit)"))
    predicted = case.r("tryCatch(predict(.fit, new), error = function(e) NA)")
    tally.add(f"{kind}: predict on new rows", label, fit.predict(case.new), predicted)
    tables = 'summary(.fit, se = "ker")' if kind == "rqs" else 'list(summary(.fit, se = "ker"))'
    tally.add(f"{kind}: summary", label, fit.bse, r(f"sapply({tables}, function(s) coef(s)[, 2])"))
    return fit


def _plots(report: Report) -> None:
    """quantreg draws several quantiles, and their summary; it has no plot of one `rq` fit."""
    _hand_over(rq("y ~ x + g", simulate(100), [0.25, 0.5, 0.75]))
    for shown in (".fit", "summary(.fit)"):
        code = f'pdf(NULL); dev.control("enable"); plot({shown}); n <- length(recordPlot()[[1]])'
        drawn = int(r(code + "; dev.off(); n")[0])
        report.check(drawn > 0, f"plot({shown.replace('.', '')}) draws {drawn} elements")


def _check_notices_an_error(report: Report) -> None:
    fit = rq("y ~ x + z", simulate(100), 0.3)
    fit._model.fit.rule.coef[1] += 1e-4
    verdict = qavg.r.check(fit).attrs["verdict"]
    report.check(verdict == "DIFFERENT", f"qavg.r.check on a slope moved by 1e-4: {verdict}")


def _hostile_names(tally: Tally, report: Report) -> None:
    """If a name were run as code, R would stop."""
    base = simulate(60)
    fits = []
    for name in HOSTILE:
        levels = base["g"].cat.rename_categories([name + level for level in "abc"])
        data = pd.DataFrame({f"{name}y": base["y"], name: base["x"], f"g{name}": levels})
        fits.append(fit := rq(data.iloc[:, 0], data.iloc[:, 1:], 0.3))
        _hand_over(fit)
        kept = r("name %in% all.vars(formula(.fit))", name=name)
        tally.add("hostile names stay names", repr(name), kept, 1)
        tally.add("hostile names: coef", repr(name), fit.params, r("coef(.fit)"))
    for name in RESERVED:
        fits.append(rq(base["y"], base[["x"]].set_axis([name], axis=1), 0.3, weights=base["u"]))
    _verdicts(report, "hostile names", fits)


def _reticulate(report: Report) -> None:
    blocks = re.findall(r"^```r\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.M | re.S)
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder) / "example.R").write_text("\n".join(blocks), encoding="utf-8")
        done = subprocess.run(
            ["Rscript", script],
            env=os.environ | {"RETICULATE_PYTHON": sys.executable},
            cwd=folder,
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
    if done.returncode:
        report.text(f"```\n{done.stderr}\n```")
    report.check(bool(blocks) and not done.returncode, f"the R example in {PAGE.name} runs")


def run(report: Report, quick: bool) -> None:
    load_loops("reticulate")
    report.heading("The bridge")
    tally = Tally(1e-8)
    _models(tally, report)
    _contrasts(tally)
    _times(tally)
    _update(tally)
    fits = [_as_rq(tally, case, 0.3, False) for case in MAIN + FORMULAS[:: 4 if quick else 1]]
    fits += [_as_rq(tally, case, [0.2, 0.7], True) for case in MAIN[:: 3 if quick else 1]]
    _verdicts(report, "rq fits", [fit.with_se("nid") for fit in fits])
    _check_notices_an_error(report)
    _plots(report)
    _hostile_names(tally, report)
    _reticulate(report)
    tally.write(report)
