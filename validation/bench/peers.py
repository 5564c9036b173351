"""Other solvers of one quantile regression, each as a call that gives the coefficients.

The first column of X is the intercept's. R gets its copy of the data before any clock runs.
"""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg import check_loss, rq
from validation.bench.timing import ONE_THREAD, Clock, best_times, python
from validation.report import Report
from validation.rlink import robjects, to_r

Fit = Callable[[], Any]
OURS = "qavg"
APPROXIMATE = "conquer"
CONTENDERS = 2  # exact peers that are timed in every round; the slower ones are timed once
IN_R = {
    "R br": "rq.fit.br(X, y, tau)$coefficients",
    "R fnb": "rq.fit.fnb(X, y, tau)$coefficients",
    "R pfn": "rq.fit.pfn(X, y, tau)$coefficients",
    "R pfnb": "rq.fit.pfnb(X, y, tau)$coefficients",
    "R ppro": "rq.fit.ppro(X, y, tau)$coefficients",
    APPROXIMATE: "conquer::conquer(slopes, y, tau)$coeff",
}


def _statsmodels(y: Any, X: Any, tau: float) -> Any:
    from statsmodels.api import QuantReg

    return QuantReg(y, X).fit(tau).params


def _sklearn(y: Any, X: Any, tau: float) -> Any:
    from sklearn.linear_model import QuantileRegressor

    return QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False).fit(X, y).coef_


def _pinball(method: str) -> Callable[[Any, Any, float], Any]:
    def fit(y: Any, X: Any, tau: float) -> Any:
        from pinball import QuantileRegressor

        return QuantileRegressor(tau=tau, method=method, fit_intercept=False).fit(X, y).coef_

    return fit


def _pyqreg(y: Any, X: Any, tau: float) -> Any:
    from pyqreg import QuantReg

    return QuantReg(y, X).fit_ipm(tau)  # `fit` would add standard errors


def _pyqreg_preprocessed(y: Any, X: Any, tau: float) -> Any:
    from pyqreg import QuantReg

    return QuantReg(y, X).fit_preproc_ipm(tau, np.random.default_rng(0))


# By name, the module that each needs, and its call.
IN_PYTHON = {
    "statsmodels": ("statsmodels", _statsmodels),
    "scikit-learn": ("sklearn", _sklearn),
    "pinball-qr fn": ("pinball", _pinball("fn")),
    "pinball-qr pfn": ("pinball", _pinball("pfn")),
    "pyqreg2 ipm": ("pyqreg", _pyqreg),
    "pyqreg2 preproc": ("pyqreg", _pyqreg_preprocessed),
}


def r_call(code: str, **values: Any) -> Fit:
    function = robjects().r(f"function({', '.join(values)}) suppressWarnings({{ {code} }})")
    return lambda: np.array(function(*values.values()))


def _fits(y: Any, X: Any, tau: float) -> dict[str, Fit]:
    given = {"X": to_r(X), "y": to_r(y), "tau": tau}
    given["slopes"] = robjects().r("function(X) X[, -1]")(given["X"])
    fits: dict[str, Fit] = {OURS: lambda: rq(y, X, tau, **ONE_THREAD).params}
    fits |= {name: r_call(code, **given) for name, code in IN_R.items()}
    for name, (module, fit) in IN_PYTHON.items():
        if importlib.util.find_spec(module) is not None:
            fits[name] = lambda fit=fit: fit(y, X, tau)
    return fits


class Standings(NamedTuple):
    """Seconds."""

    ours: float
    approximate: float
    best_exact: float
    best_name: str


def contest(
    report: Report, y: Any, X: Any, tau: float, rounds: int, without: set[str]
) -> Standings:
    """Time every solver but those `without`, and report the loss that each reaches."""
    fits = {name: fit for name, fit in _fits(y, X, tau).items() if name not in without}
    coefs = {}

    def clock(name: str) -> Clock:
        return python(lambda: coefs.update({name: np.ravel(fits[name]())}))

    times = {}
    failures = []
    for name in fits:
        try:
            (times[name],) = best_times(clock(name), rounds=1)
        except Exception as error:
            if name in (OURS, APPROXIMATE):
                raise
            failures.append(f"{name} fails: {str(error).strip().splitlines()[-1]}")
    exact = sorted(times.keys() - {OURS, APPROXIMATE}, key=times.get)[:CONTENDERS]
    again = [OURS, APPROXIMATE, *exact]
    times |= zip(again, best_times(*map(clock, again), rounds=rounds), strict=True)

    losses = pd.Series({name: check_loss(y, X @ coefs[name], tau) for name in times})
    table = {
        "solver": list(times),
        "seconds": times.values(),
        "loss": [f"{loss:.12f}" for loss in losses],
        "above ours, relatively": [f"{loss / losses[OURS] - 1:.0e}" for loss in losses],
    }
    report.heading(f"{X.shape[0]:,} x {X.shape[1]}, tau = {tau}")
    report.table(pd.DataFrame(table))
    absent = [f"{name} is not installed" for name in IN_PYTHON if name not in {*fits, *without}]
    if failures or absent:
        report.text("; ".join(failures + absent))
    report.check(losses[OURS] <= losses.min() * (1 + 1e-12), "no peer has a lower loss")
    best = min(exact, key=times.get)
    return Standings(times[OURS], times[APPROXIMATE], times[best], best)
