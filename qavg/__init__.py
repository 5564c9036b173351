"""Exact, fast quantile regression and model averaging.

The public interface is the names below, and the modules `qavg.datasets`, `qavg.exceptions`,
`qavg.r` and `qavg.sklearn`. Everything else is internal. Each name is imported when first
used, so that a program waits only for the methods that it calls.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from qavg import datasets, exceptions, r
    from qavg.data.curves.reading import LongCurves
    from qavg.data.series.lags import add_lags
    from qavg.evaluation.backtest import backtest
    from qavg.evaluation.check_loss import check_loss
    from qavg.evaluation.compare import compare
    from qavg.evaluation.holdout import HoldoutResult, holdout
    from qavg.evaluation.results.backtest import BacktestResult
    from qavg.evaluation.results.many import MultiEvaluation
    from qavg.evaluation.score import score
    from qavg.inference.wald import WaldTest
    from qavg.loading import load
    from qavg.methods.auto.api import auto
    from qavg.methods.auto.result import AutoResult, AutoSeriesResult
    from qavg.methods.caviar.api import caviar
    from qavg.methods.caviar.result import CAViaRResult
    from qavg.methods.crq.api import crq
    from qavg.methods.crq.result import CRQResult
    from qavg.methods.csa.api import csa
    from qavg.methods.csa.result import CSAResult
    from qavg.methods.flqr.api import flqr
    from qavg.methods.flqr.fpca import FPCAResult, fpca
    from qavg.methods.flqr.result import FLQRResult
    from qavg.methods.hinges.api import hinges
    from qavg.methods.hinges.result import HingesResult
    from qavg.methods.jma.api import jma
    from qavg.methods.jma.result import JMAResult
    from qavg.methods.lasso.api import lasso
    from qavg.methods.lasso.result import LassoResult
    from qavg.methods.rq.anova import anova
    from qavg.methods.rq.api import rq
    from qavg.methods.rq.process import ProcessResult
    from qavg.methods.rq.result import RQResult
    from qavg.methods.rq.smooth.result import SmoothResult
    from qavg.methods.screen.api import qpcor, screen
    from qavg.methods.screen.result import ScreenResult
    from qavg.methods.stack.api import stack
    from qavg.methods.stack.result import StackResult
    from qavg.methods.threshold.api import tar, threshold
    from qavg.methods.threshold.result import TARResult, ThresholdResult
    from qavg.results.combinations import TTest
    from qavg.results.distribution.distribution import Distribution
    from qavg.results.fitted.base import Result
    from qavg.results.fitted.bootstrap import Bootstrap
    from qavg.results.loaded import SavedResult
    from qavg.results.many import MultiResult
    from qavg.results.summary import Summary
    from qavg.results.tables.coefficient_table import CoefficientTable, coefficient_table

__version__ = "0.2.0"
__all__ = [
    "AutoResult",
    "AutoSeriesResult",
    "BacktestResult",
    "Bootstrap",
    "CAViaRResult",
    "CRQResult",
    "CSAResult",
    "CoefficientTable",
    "Distribution",
    "FLQRResult",
    "FPCAResult",
    "HingesResult",
    "HoldoutResult",
    "JMAResult",
    "LassoResult",
    "LongCurves",
    "MultiEvaluation",
    "MultiResult",
    "ProcessResult",
    "RQResult",
    "Result",
    "SavedResult",
    "ScreenResult",
    "SmoothResult",
    "StackResult",
    "Summary",
    "TARResult",
    "TTest",
    "ThresholdResult",
    "WaldTest",
    "add_lags",
    "anova",
    "auto",
    "backtest",
    "caviar",
    "check_loss",
    "coefficient_table",
    "compare",
    "crq",
    "csa",
    "datasets",
    "exceptions",
    "flqr",
    "fpca",
    "hinges",
    "holdout",
    "jma",
    "lasso",
    "load",
    "qpcor",
    "r",
    "rq",
    "score",
    "screen",
    "stack",
    "tar",
    "threshold",
]

_MODULES = ("datasets", "exceptions", "r")
_HOMES = {
    "AutoResult": "methods.auto.result",
    "AutoSeriesResult": "methods.auto.result",
    "BacktestResult": "evaluation.results.backtest",
    "Bootstrap": "results.bootstrap",
    "CAViaRResult": "methods.caviar.result",
    "CRQResult": "methods.crq.result",
    "CSAResult": "methods.csa.result",
    "CoefficientTable": "results.tables.coefficient_table",
    "Distribution": "results.distribution.distribution",
    "FLQRResult": "methods.flqr.result",
    "FPCAResult": "methods.flqr.fpca",
    "HingesResult": "methods.hinges.result",
    "HoldoutResult": "evaluation.holdout",
    "JMAResult": "methods.jma.result",
    "LassoResult": "methods.lasso.result",
    "LongCurves": "data.curves.reading",
    "MultiEvaluation": "evaluation.results.many",
    "MultiResult": "results.many",
    "ProcessResult": "methods.rq.process",
    "RQResult": "methods.rq.result",
    "Result": "results.base",
    "SavedResult": "results.loaded",
    "ScreenResult": "methods.screen.result",
    "SmoothResult": "methods.rq.smooth.result",
    "StackResult": "methods.stack.result",
    "Summary": "results.tables.summary",
    "TARResult": "methods.threshold.result",
    "TTest": "results.combinations",
    "ThresholdResult": "methods.threshold.result",
    "WaldTest": "inference.wald",
    "add_lags": "data.series.lags",
    "anova": "methods.rq.anova",
    "auto": "methods.auto.api",
    "backtest": "evaluation.backtest",
    "caviar": "methods.caviar.api",
    "check_loss": "evaluation.check_loss",
    "coefficient_table": "results.tables.coefficient_table",
    "compare": "evaluation.compare",
    "crq": "methods.crq.api",
    "csa": "methods.csa.api",
    "flqr": "methods.flqr.api",
    "fpca": "methods.flqr.fpca",
    "hinges": "methods.hinges.api",
    "holdout": "evaluation.holdout",
    "jma": "methods.jma.api",
    "lasso": "methods.lasso.api",
    "load": "loading",
    "qpcor": "methods.screen.api",
    "rq": "methods.rq.api",
    "score": "evaluation.score",
    "screen": "methods.screen.api",
    "stack": "methods.stack.api",
    "tar": "methods.threshold.api",
    "threshold": "methods.threshold.api",
}

if not _typing.TYPE_CHECKING:  # or a checker would let any name pass

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f"qavg.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'qavg' has no attribute {name!r}")
        value = getattr(_importlib.import_module(f"qavg.{_HOMES[name]}"), name)
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
