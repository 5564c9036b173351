"""The public function `caviar`, and the checks of its options and data."""

from typing import TYPE_CHECKING, get_args, overload

from qavg.core import checks
from qavg.core.types import (
    Decay,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    NewsModel,
    Quantile,
    Quantiles,
    RecursionErrors,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.building.build import build
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point
from qavg.data.series.history import as_one_series, series_as_frame
from qavg.ensemble.rolling_origin import require_rows
from qavg.exceptions import ArgumentError, DataError, RankWarning, _warn
from qavg.methods.caviar.algorithm import CAViaR
from qavg.methods.caviar.recursion import NEWS_NAMES
from qavg.methods.caviar.result import CAViaRResult
from qavg.methods.common import CommonOptions, run
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack

_COPIES = 4  # of the design matrix: dense, beside the news, as discounted sums, and in the solver


class _CAViaRKeywords(ModelKeywords, total=False):
    model: NewsModel
    decay: Decay
    se: RecursionErrors
    calibrate: bool


@overload
def caviar(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_CAViaRKeywords]",
) -> CAViaRResult: ...
@overload
def caviar(
    formula: FormulaOrResponse, data: Table, tau: Quantiles, **options: "Unpack[_CAViaRKeywords]"
) -> MultiResult[CAViaRResult]: ...
@entry_point
def caviar(
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    model: NewsModel = "asymmetric",
    decay: Decay = "best",
    se: RecursionErrors = "auto",
    calibrate: bool = False,
    weights: NameOrValues | None = None,
    freq_weights: NameOrValues | None = None,
    half_life: float | None = None,
    time: TimeKey | None = None,
    by: TimeKey | None = None,
    freq: Frequency | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    engine: Engine = "formulaic",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> CAViaRResult | MultiResult[CAViaRResult]:
    """Fit a quantile of a series that moves with its own last value and the last response.

    Minimises the check loss of ``q[t] = decay * q[t-1] + x[t] @ g + news[t-1] @ b``, from the
    empirical quantile of the first 300 rows. At each decay the fit is exact. For a tail of a short
    series, it is the best of the recursions that stay on that side of the median.

    Parameters
    ----------
    formula, data, tau
        As in `rq`; ``"ret ~ 1"`` gives the paper's models. The rows must be one series.
        A predictor counts as known before its row's response, so lag it first.
    model : {"asymmetric", "symmetric"}
        The news is ``max(y, 0)`` and ``max(-y, 0)``, or ``abs(y)`` alone.
    decay : "best", "average" or float
        Search from 0 to 0.99 for the least loss; or average the fits over that range, with
        weights from their losses; or hold it at a value.
    se : {"auto", "sandwich"}
        The standard errors: those that `rq` gives by default, for the recursion's gradient; or the
        paper's, which tend to be a little small.
    calibrate : bool
        As in `csa`, from forecasts made in time order.
    weights, freq_weights, half_life, time, by, freq
        As in `rq`.
    intercept, missing, engine, seed, n_jobs, progress
        As in `rq`. The recursion passes over a row that is dropped.

    Returns
    -------
    CAViaRResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    The paper models minus the quantile, so its coefficients have the other sign, but for the
    decay. quantreg has no equivalent.

    References
    ----------
    Engle, R. F. and Manganelli, S. (2004). CAViaR: conditional autoregressive value at risk by
    regression quantiles. Journal of Business and Economic Statistics 22, 367-381.

    Examples
    --------
    >>> from qavg import datasets
    >>> changes = datasets.load_macro()[["tbilrate"]].diff()
    >>> fit = caviar("tbilrate ~ 1", changes, tau=0.1)
    >>> list(fit.params.index)
    ['Intercept', 'decay', 'positive news', 'negative news']
    """
    options = CommonOptions.among(locals())
    method = CAViaR(
        model=checks.choice("model", model, get_args(NewsModel)),
        decay=_check_decay(decay),
        se=checks.choice("se", se, get_args(RecursionErrors)),
        runner=options.runner,
    )
    checks.refuse_unused("with decay='average'", se=se != "auto" and decay == "average")
    design = as_one_series(build(formula, series_as_frame(formula, data), options), "caviar")
    _check_size(design, model)
    result = run(CAViaRResult, method, design, tau, options)
    _warn_of_dependence(next(iter(result)) if isinstance(result, MultiResult) else result)
    return result


def _check_decay(decay: Decay) -> Decay:
    if isinstance(decay, str) and decay in ("best", "average"):
        return decay
    if not checks.is_number(decay) or not 0 <= decay <= 1:
        raise ArgumentError(f"decay must be 'best', 'average' or from 0 to 1, not {decay!r}.")
    return checks.as_written(decay)


def _check_size(design: Design, model: NewsModel) -> None:
    """Raise if the series has too few rows for the coefficients, or too many for the memory."""
    require_rows(design, 1, "caviar")
    design.require_copies(_COPIES, "caviar")
    coefficients = design.width + 1 + len(NEWS_NAMES[model])
    if design.effective_rows <= coefficients:
        raise DataError(
            f"caviar has {coefficients} coefficients here, but only {design.effective_rows:.4g} "
            "effective rows. Use fewer terms, more rows, or a longer half_life."
        )


def _warn_of_dependence(result: CAViaRResult) -> None:
    """Warn of coefficients that are NaN because their columns are linearly dependent."""
    dropped = [repr(name) for name in result.params.index[result.params.isna()]]
    if dropped:
        _warn(
            f"These depend on earlier columns, or are always 0, and have no coefficient: "
            f"{', '.join(dropped)}. Leave such a term out. If it is the news, the series may have "
            "one sign: use its changes, or model='symmetric'.",
            RankWarning,
        )
