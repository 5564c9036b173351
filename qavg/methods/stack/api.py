"""The function `stack`, and the step from its arguments to a design and the stack's members.

A "member" is one of the stacked methods, wrapped so that the stack can fit it to any of its rows.

`_member` tells the kinds of method apart: a function ``(formula, data, tau)`` becomes a
`FunctionMember`, and a regressor, or a function of tau that makes one, a `RegressorMember`.
"""

import inspect
from collections.abc import Callable, Mapping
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
from qavg.data.building.build import build
from qavg.data.building.sample import cluster_ways
from qavg.data.design.design import Design
from qavg.data.entry_point import entry_point, takes_series
from qavg.data.panel import with_absorbed
from qavg.ensemble import learners
from qavg.ensemble.folds import check_cv
from qavg.ensemble.learners import Learners
from qavg.ensemble.shuffle import check_clusters
from qavg.exceptions import ArgumentError
from qavg.formula.evaluate import BUILT_IN, refuse_learned_response
from qavg.formula.scope import bind, text_of
from qavg.formula.syntax import parse
from qavg.frames.frame import Frame
from qavg.frames.values import quote
from qavg.methods.common import CommonOptions, run
from qavg.methods.stack.algorithm import Stack
from qavg.methods.stack.members import FunctionMember, MemberInputs, StackMember, can_set
from qavg.methods.stack.regressors import RegressorMember, is_regressor
from qavg.methods.stack.result import StackResult
from qavg.results.many import MultiResult

if TYPE_CHECKING:
    from typing_extensions import Unpack


_USAGE = (
    "A method is a function (formula, data, tau) -> result, such as csa or "
    "functools.partial(csa, k=3); a regressor with fit(X, y) and predict(X); or a function of tau "
    "that makes a regressor."
)
_ANY_TAU = 0.5  # for checking that a regressor has a setting for the quantile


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
    options = CommonOptions.among(locals())
    scheme = None if cv is None else check_cv(cv)
    checks.refuse_unused(
        "with `cluster`, which makes the folds", cv=cv is not None and cluster is not None
    )
    design, members = _design_and_members(methods, formula, data, cluster, options)
    method = Stack(methods=members, cv=scheme, runner=options.runner)
    return run(StackResult, method, design, tau, options)


def _design_and_members(
    methods: Learners,
    formula: object,
    data: object,
    cluster: object,
    options: CommonOptions,
) -> tuple[Design, dict[str, StackMember]]:
    """Check the methods, build the stack's design, and wrap each method as a member, by name."""
    if text_of(methods) is not None:
        raise ArgumentError("The methods come first: stack([rq, csa], 'y ~ x', data).")
    by_name = learners.by_name(methods)
    if not by_name:
        raise ArgumentError(f"There is no method to stack. {_USAGE}")
    learners.refuse_own_tau(by_name, "stack")

    # The columns that the methods' own options name count for missing values too, so that all
    # methods get the same rows. The `reserved` ones are not taken by a "." in the formula.
    extras = {"cluster": cluster} | learners.option_columns(by_name)
    design = build(formula, data, options, extras=extras, reserved=learners.reserved_by(by_name))
    check_clusters(design, cluster)
    named = (*options.weight_options.values(), *cluster_ways(cluster))
    option_columns = [name for name in named if isinstance(name, str)]
    option_columns += [
        name for name in options.time_keys.names if name not in learners.time_keys(by_name).names
    ]
    inputs = _member_inputs(text_of(formula), design, option_columns, by_name)
    members = {
        name: _member(name, method, design, inputs, options) for name, method in by_name.items()
    }
    return with_absorbed(design), members


def _member_inputs(
    text: str | None, design: Design, option_columns: list[str], methods: Mapping[str, object]
) -> MemberInputs:
    """Work out the formula and the columns that members which are functions will be called with.

    `text` is the formula, or None for a call with (y, X). `option_columns` are the columns that the
    stack's own options name, such as its weights, which must not become predictors.
    """
    frame = Frame(design.data)
    first_column = int(design.intercept)
    if text is not None:
        left, right = parse(text)
        assert left is not None  # or there would be no design
        candidates = [parse(model)[1] for model in learners.candidate_formulas(methods)]
        # Attach the caller's variables and functions that the formula uses, for the members' fits.
        bound = bind(text, [left, right, *candidates], frame.place, BUILT_IN)
        refuse_learned_response(left, frame, bound.scope)
        hidden = [name for name in option_columns if name not in [*left.names(), *right.names()]]
        return MemberInputs(formula=bound, first_column=first_column, hidden=hidden, response=None)
    if not frame.names:  # a sparse X is not in the frame
        return MemberInputs(formula=None, first_column=first_column, hidden=[], response=None)
    response = design.response_name
    while response in frame:
        response += "_"
    # `recipe.constant` names X's own constant column, which served as the intercept.
    return MemberInputs(
        formula=f"{quote(response)} ~ .",
        first_column=first_column,
        hidden=[*option_columns, *design.recipe.constant],
        response=response,
    )


def _member(
    name: str, method: object, design: Design, inputs: MemberInputs, options: CommonOptions
) -> StackMember:
    """Wrap one of the user's methods as a member, or raise if it cannot be stacked."""
    if isinstance(method, type) and hasattr(method, "fit"):
        raise ArgumentError(f"{name!r} is a class. Give an instance, as in {method.__name__}().")
    if takes_series(method):
        raise ArgumentError(f"{name!r} continues a series, so it cannot leave out rows in a stack.")
    if is_regressor(method):
        regressor = RegressorMember(template=method, seed=options.seed)
        regressor.settings(_ANY_TAU, design.y)  # refuses at once one that cannot be told a quantile
    elif not callable(method):
        raise ArgumentError(f"{name!r} is a {type(method).__name__}. {_USAGE}")
    elif _takes_tau_alone(method):
        regressor = RegressorMember(make=method, seed=options.seed)
    else:
        passed_on = _options_to_pass_on(name, method, design, options)
        return FunctionMember(function=method, inputs=inputs, options=passed_on)
    if not design.intercept:
        raise ArgumentError(
            f"The regressor {name!r} decides on its own intercept, so the model must keep one. "
            "Leave out intercept=False, and any '0 +' or '- 1' in the formula."
        )
    return regressor


def _takes_tau_alone(function: Callable[..., object]) -> bool:
    """Whether it can be called with one argument, and not with three."""
    return _takes_positional(function, 1) and not _takes_positional(function, 3)


def _takes_positional(function: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def _options_to_pass_on(
    name: str, function: learners.Learner, design: Design, options: CommonOptions
) -> dict[str, object]:
    """Those of the stack's `seed`, `engine` and `intercept` that the function should get."""
    passed_on: dict[str, object] = {}
    for option in ("seed", "engine"):
        value = getattr(options, option)
        if value != getattr(CommonOptions, option) and can_set(function, option):
            passed_on[option] = value
    if not options.intercept and not design.intercept:
        if not can_set(function, "intercept"):
            raise ArgumentError(
                f"{name!r} cannot be given intercept=False. Write '0 +' in the formula instead."
            )
        passed_on["intercept"] = False
    return passed_on
