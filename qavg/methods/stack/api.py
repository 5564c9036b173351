"""The function `stack`."""

from typing import TYPE_CHECKING, overload

from qavg.core import checks
from qavg.core.types import (
    CrossValidation,
    Engine,
    FormulaOrResponse,
    Frequency,
    Missing,
    ModelKeywords,
    NameOrValues,
    Quantile,
    Quantiles,
    ShowProgress,
    Table,
    TimeKey,
)
from qavg.data.calls import entry_point
from qavg.ensemble.folds import check_cv
from qavg.ensemble.learners import Learners
from qavg.frames.timing import TimeKeys
from qavg.methods.common import CommonOptions, run
from qavg.methods.stack.algorithm import Stack
from qavg.methods.stack.inputs import read_inputs
from qavg.methods.stack.result import StackResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _StackKeywords(ModelKeywords, total=False):
    cv: CrossValidation | None
    cluster: NameOrValues | None
    calibrate: bool


@overload
def stack(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile = ...,
    **options: "Unpack[_StackKeywords]",
) -> StackResult: ...
@overload
def stack(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantiles,
    **options: "Unpack[_StackKeywords]",
) -> MultiResult[StackResult]: ...
@entry_point
def stack(
    methods: Learners,
    formula: FormulaOrResponse,
    data: Table,
    tau: Quantile | Quantiles = 0.5,
    *,
    cv: CrossValidation | None = None,
    cluster: NameOrValues | None = None,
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
) -> StackResult | MultiResult[StackResult]:
    """Average any methods, with the weights that give the least left-out check loss.

    The weights are not negative and sum to 1. The fewer rows lie beyond the quantile, the more
    they are shrunk toward equal ones.

    Parameters
    ----------
    methods : list, or dict by name
        Each is one of these:

        - A function ``(formula, data, tau)`` whose result has ``predict(newdata)``, such as `csa`
          or ``functools.partial(csa, k=3)``.
        - A quantile regressor of scikit-learn, LightGBM, XGBoost or quantile-forest, perhaps in a
          pipeline or a search. A copy is set to each quantile, and gets an array of the model's
          columns without the intercept. A search without `scoring` is given the check loss.
        - A function of `tau` alone that makes any other regressor.
    formula, data, tau
        As in `rq`.
    cv : int, "loo", splitter or list of (train, test), optional
        As in `csa`. By default five random folds; with dates as the index, five runs of rows.
    cluster : str or array, optional
        As in `hinges`, in place of `cv`. It is passed on to the methods that have it.
    calibrate : bool
        As in `csa`.
    weights, freq_weights, half_life, time, by, freq, intercept, engine, seed
        As in `rq`. They are passed on to the methods.
    missing, n_jobs, progress
        As in `rq`.

    Returns
    -------
    StackResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In `cv_predictions`, a fold's rows take part in neither the fits nor the weights. For that,
    up to ten folds are left out in pairs. With more, only the weights are chosen again.

    R's ``SuperLearner`` stacks forecasts of the mean.

    Examples
    --------
    >>> from qavg import csa, datasets, rq
    >>> fit = stack([rq, csa], "lwage ~ educ + tenure + female", datasets.load_wage(), tau=0.1)
    >>> list(fit.model_weights.index)
    ['rq', 'csa']
    """
    options = CommonOptions(
        calibrate=calibrate,
        weights=weights,
        freq_weights=freq_weights,
        half_life=half_life,
        time_keys=TimeKeys(time, by, freq),
        intercept=intercept,
        missing=missing,
        engine=engine,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    scheme = None if cv is None else check_cv(cv)
    checks.unused(
        "with `cluster`, which makes the folds", cv=cv is not None and cluster is not None
    )
    design, members = read_inputs(methods, formula, data, cluster, options)
    method = Stack(methods=members, cv=scheme, runner=options.runner)
    return run(StackResult, method, design, tau, options)
