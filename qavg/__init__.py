"""Exact, fast quantile regression and model averaging.

The public interface is the names below, and the modules `qavg.datasets`, `qavg.exceptions`,
`qavg.r` and `qavg.sklearn`. Everything else is internal.
"""

from qavg import datasets, exceptions, r
from qavg.data.curves.reading import LongCurves
from qavg.data.lags import add_lags
from qavg.evaluation.backtest import BacktestResult, backtest
from qavg.evaluation.compare import compare
from qavg.evaluation.holdout import HoldoutResult, holdout
from qavg.evaluation.scores import MultiEvaluation, check_loss
from qavg.inference.spread import WaldTest
from qavg.models.csa import csa
from qavg.models.flqr import flqr, fpca
from qavg.models.jma import jma
from qavg.models.lasso import lasso
from qavg.models.rq import rq
from qavg.models.screen import qpcor, screen
from qavg.models.tar import tar
from qavg.models.threshold import threshold
from qavg.results.anova import anova
from qavg.results.base import Result
from qavg.results.bootstrap import Bootstrap
from qavg.results.csa import CSAResult
from qavg.results.functional import FLQRResult, FPCAResult
from qavg.results.many import MultiResult
from qavg.results.rq import RQResult
from qavg.results.selection import LassoResult, ScreenResult
from qavg.results.summary import Summary
from qavg.results.table import coefficient_table
from qavg.results.threshold import TARResult, ThresholdResult
from qavg.results.weighted import JMAResult

__version__ = "0.1.0"
__all__ = [
    "BacktestResult",
    "Bootstrap",
    "CSAResult",
    "FLQRResult",
    "FPCAResult",
    "HoldoutResult",
    "JMAResult",
    "LassoResult",
    "LongCurves",
    "MultiEvaluation",
    "MultiResult",
    "RQResult",
    "Result",
    "ScreenResult",
    "Summary",
    "TARResult",
    "ThresholdResult",
    "WaldTest",
    "add_lags",
    "anova",
    "backtest",
    "check_loss",
    "coefficient_table",
    "compare",
    "csa",
    "datasets",
    "exceptions",
    "flqr",
    "fpca",
    "holdout",
    "jma",
    "lasso",
    "qpcor",
    "r",
    "rq",
    "screen",
    "tar",
    "threshold",
]
