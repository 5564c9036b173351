"""A user's script, for `test_types`. It is checked, and never run.

A comment gives the type that mypy must reveal on its line, or the error that it must find there.
"""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse
from typing_extensions import reveal_type

import qavg
from qavg import backtest, compare, csa, flqr, holdout, jma, lasso, qpcor, rq, screen, tar
from qavg.sklearn import CSARegressor

data = qavg.datasets.load_wage()
f = "y ~ x"
taus = [0.1, 0.9]
y = np.zeros(9)
X = np.zeros((9, 2))

reveal_type(rq(f, data))  # RQResult
reveal_type(rq(f, data, 0.5, se="boot", draws=50))  # RQResult
reveal_type(rq(y, X, tau=np.float32(0.5), weights=y))  # RQResult
reveal_type(rq(f, data, taus))  # MultiResult[RQResult]
reveal_type(rq(f, data, tau=(0.1, 0.9)))  # MultiResult[RQResult]
reveal_type(rq(f, data, np.linspace(0.1, 0.9, 9)))  # MultiResult[RQResult]
reveal_type(rq(f, data, pd.Series(taus)))  # MultiResult[RQResult]
reveal_type(csa(f, data, k=range(1, 4), keep="x"))  # CSAResult
reveal_type(csa(f, data, taus, cv=[([0, 1], [2])]))  # MultiResult[CSAResult]
reveal_type(jma(f, data, models=["x", "x + z"]))  # JMAResult
reveal_type(jma(f, data, taus))  # MultiResult[JMAResult]
reveal_type(screen(f, data, then=partial(csa, select="average")))  # ScreenResult
reveal_type(screen(f, data, taus, then="jma"))  # MultiResult[ScreenResult]
reveal_type(lasso(y, sparse.csr_array(X), alpha=0.1))  # LassoResult
reveal_type(lasso(f, data, taus, alpha="cv"))  # MultiResult[LassoResult]
reveal_type(flqr(y, None, curves=X))  # FLQRResult
reveal_type(flqr(f, data, taus, curves=qavg.LongCurves(data)))  # MultiResult[FLQRResult]
reveal_type(qavg.threshold(f, data, by="z"))  # ThresholdResult
reveal_type(qavg.threshold(f, data, taus, by=y, grid=taus))  # MultiResult[ThresholdResult]
reveal_type(tar(data["y"], None, max_lag=2))  # TARResult
reveal_type(tar([1.0, 2.0], taus))  # MultiResult[TARResult]
reveal_type(qavg.hinges(f, data))  # HingesResult
reveal_type(qavg.stack({"a": rq, "b": CSARegressor()}, f, data, cv=3))  # StackResult
reveal_type(qavg.auto(f, data, taus))  # MultiResult[AutoResult]
reveal_type(qpcor(f, data))  # Series[Any]
reveal_type(qpcor(f, data, taus))  # DataFrame
reveal_type(qavg.fpca(X))  # FPCAResult

reveal_type(holdout(rq, f, data, train_size=0.7))  # HoldoutResult
reveal_type(holdout([rq, csa], f, data, taus, train_size=9))  # MultiEvaluation[HoldoutResult]
reveal_type(backtest({"a": rq, "b": partial(csa, k=2)}, f, data, None, window=9))  # BacktestResult
reveal_type(backtest(rq, f, data, taus, window=9))  # MultiEvaluation[BacktestResult]
reveal_type(compare(f, data))  # HoldoutResult | BacktestResult
reveal_type(compare(f, data, taus))  # MultiEvaluation[HoldoutResult | BacktestResult]

methods = {"rq": rq, "csa": partial(csa, k=np.arange(1, 3))}
reveal_type(holdout(methods, f, data, train_size=9))  # HoldoutResult
reveal_type(qavg.fpca(qavg.datasets.make_xu().curves))  # FPCAResult
reveal_type(qavg.caviar(f, data, decay="average"))  # CAViaRResult
reveal_type(qavg.auto(f, data, series=True))  # AutoSeriesResult
reveal_type(qavg.auto(f, data, taus, series=True, half_life=20))  # MultiResult[AutoSeriesResult]
reveal_type(qavg.score(y, {"mine": y}, 0.1))  # BacktestResult
reveal_type(qavg.backtest(rq, {"mine": f}, data, window=9, refit_every=2))  # BacktestResult
reveal_type(rq(f, data, "all")[0.3].t_test("x"))  # TTest
reveal_type(qavg.crq(f, data, taus, right=1).distribution())  # Distribution

many = rq(f, pl.DataFrame({"y": y}), taus)
one = csa(f, {"y": [1, 2], "x": y})
reveal_type(many[0.1].with_se("ker").wald_test("x = 0").pvalue)  # float
reveal_type([each.tau for each in many])  # list[float]
reveal_type(many.params)  # DataFrame
reveal_type(many.predict(data, monotone=True))  # DataFrame
reveal_type(one.k)  # int
reveal_type(one.predict(data))  # Series[Any]
reveal_type(one.bootstrap().summary())  # Summary
reveal_type(one.plot())  # Axes
reveal_type(tar(y).tau)  # float | None
reveal_type(qavg.anova(many))  # DataFrame
reveal_type(qavg.coefficient_table({"a": one, "b": many}))  # CoefficientTable
reveal_type(qavg.coefficient_table([one, many]))  # CoefficientTable
reveal_type(CSARegressor(select="average").fit(X, y).result_)  # CSAResult | MultiResult[CSAResult]


def first(fits: qavg.MultiResult) -> qavg.Result:
    return fits[0.1]


first(many)
rq(f, data, se="robust")  # error: call-overload
rq(f, data, q=0.5)  # error: call-overload
jma(f, data, criterion="amma")  # error: call-overload
qavg.threshold(f, data)  # error: call-overload
csa(f, data, tau=None)  # error: call-overload
print(one.bse)  # error: attr-defined
