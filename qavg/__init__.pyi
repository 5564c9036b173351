# The one list of the public names. Type checkers and editors read it, and so does __init__.py.

from qavg import datasets as datasets, exceptions as exceptions, r as r
from qavg.combination.api import combine as combine
from qavg.combination.result import CombinationResult as CombinationResult
from qavg.data.curves.reading import LongCurves as LongCurves
from qavg.data.series.lags import add_lags as add_lags
from qavg.evaluation.backtest import backtest as backtest
from qavg.evaluation.check_loss import check_loss as check_loss
from qavg.evaluation.compare import compare as compare
from qavg.evaluation.holdout import HoldoutResult as HoldoutResult, holdout as holdout
from qavg.evaluation.results.backtest import BacktestResult as BacktestResult
from qavg.evaluation.results.many import MultiEvaluation as MultiEvaluation
from qavg.evaluation.results.tasks import TaskEvaluation as TaskEvaluation
from qavg.evaluation.score import score as score
from qavg.inference.wald import WaldTest as WaldTest
from qavg.loading import load as load
from qavg.methods.auto.api import auto as auto
from qavg.methods.auto.result import AutoResult as AutoResult
from qavg.methods.auto.series.result import AutoSeriesResult as AutoSeriesResult
from qavg.methods.caviar.api import caviar as caviar
from qavg.methods.caviar.result import CAViaRResult as CAViaRResult
from qavg.methods.crq.api import crq as crq
from qavg.methods.crq.result import CRQResult as CRQResult
from qavg.methods.csa.api import csa as csa
from qavg.methods.csa.result import CSAResult as CSAResult
from qavg.methods.decompose.api import decompose as decompose
from qavg.methods.decompose.result import DecompositionResult as DecompositionResult
from qavg.methods.distributional.result import MultiEffects as MultiEffects
from qavg.methods.flqr.api import flqr as flqr
from qavg.methods.flqr.fpca import FPCAResult as FPCAResult, fpca as fpca
from qavg.methods.flqr.result import FLQRResult as FLQRResult
from qavg.methods.hinges.api import hinges as hinges
from qavg.methods.hinges.result import HingesResult as HingesResult
from qavg.methods.jma.api import jma as jma
from qavg.methods.jma.result import JMAResult as JMAResult
from qavg.methods.lasso.api import lasso as lasso
from qavg.methods.lasso.result import LassoResult as LassoResult
from qavg.methods.qte.api import qte as qte
from qavg.methods.qte.result import QTEResult as QTEResult
from qavg.methods.rq.anova import anova as anova
from qavg.methods.rq.api import rq as rq
from qavg.methods.rq.constrained.result import ConstrainedResult as ConstrainedResult
from qavg.methods.rq.instrumented.result import IVResult as IVResult
from qavg.methods.rq.process import ProcessResult as ProcessResult
from qavg.methods.rq.result import RQResult as RQResult
from qavg.methods.rq.smooth.result import SmoothResult as SmoothResult
from qavg.methods.screen.api import qpcor as qpcor, screen as screen
from qavg.methods.screen.result import ScreenResult as ScreenResult
from qavg.methods.stack.api import stack as stack
from qavg.methods.stack.result import StackResult as StackResult
from qavg.methods.threshold.api import tar as tar, threshold as threshold
from qavg.methods.threshold.result import TARResult as TARResult, ThresholdResult as ThresholdResult
from qavg.methods.uqr.api import uqr as uqr
from qavg.methods.uqr.result import UQRResult as UQRResult
from qavg.results.combinations import TTest as TTest
from qavg.results.distribution.distribution import Distribution as Distribution
from qavg.results.fitted.base import Result as Result
from qavg.results.fitted.bootstrap import Bootstrap as Bootstrap
from qavg.results.loaded import SavedResult as SavedResult
from qavg.results.many import MultiResult as MultiResult
from qavg.results.summary import Summary as Summary
from qavg.results.tables.coefficient_table import (
    CoefficientTable as CoefficientTable,
    coefficient_table as coefficient_table,
)

__version__: str
__all__: list[str]
