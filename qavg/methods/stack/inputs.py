"""From the arguments of `stack` to its design and its members."""

import inspect
from collections.abc import Callable, Mapping

from qavg.data.build import build
from qavg.data.calls import takes_series
from qavg.data.design import Design
from qavg.data.options import cluster_ways
from qavg.data.within import with_absorbed
from qavg.ensemble import learners
from qavg.ensemble.shuffle import check_clusters
from qavg.exceptions import ArgumentError
from qavg.formula.evaluate import BUILT_IN
from qavg.formula.scope import bind, text_of
from qavg.formula.syntax import parse
from qavg.frames.frame import Frame
from qavg.frames.names import quote
from qavg.methods.common import CommonOptions
from qavg.methods.stack.functions import FunctionMember, MemberInputs, is_open
from qavg.methods.stack.members import StackMember
from qavg.methods.stack.regressors import RegressorMember
from qavg.methods.stack.settings import is_regressor

_USAGE = (
    "A method is a function (formula, data, tau) -> result, such as csa or "
    "functools.partial(csa, k=3); a regressor with fit(X, y) and predict(X); or a function of tau "
    "that makes a regressor."
)
_ANY_TAU = 0.5


def read_inputs(
    methods: learners.Learners,
    formula: object,
    data: object,
    cluster: object,
    options: CommonOptions,
) -> tuple[Design, dict[str, StackMember]]:
    if text_of(methods) is not None:
        raise ArgumentError("The methods come first: stack([rq, csa], 'y ~ x', data).")
    given = learners.by_name(methods)
    if not given:
        raise ArgumentError(f"There is no method to stack. {_USAGE}")
    learners.refuse_own_tau(given, "stack")

    extras = {"cluster": cluster} | learners.option_columns(given)
    design = build(formula, data, options, extras=extras, reserved=learners.reserved_by(given))
    check_clusters(design, cluster)
    named = (*options.weight_options.values(), *cluster_ways(cluster))
    own = [name for name in named if isinstance(name, str)]
    own += [name for name in options.time_keys.names if name not in learners.time_keys(given).names]
    handover = _handover(text_of(formula), design, own, given)
    members = {
        name: _member(name, method, design, handover, options) for name, method in given.items()
    }
    return with_absorbed(design), members


def _handover(
    text: str | None, design: Design, own: list[str], methods: Mapping[str, object]
) -> MemberInputs:
    """`own` are the columns that the stack's own options name."""
    frame = Frame(design.data)
    first_column = int(design.intercept)
    if text is not None:
        left, right = parse(text)
        assert left is not None  # or there would be no design
        candidates = [parse(model)[1] for model in learners.candidate_formulas(methods)]
        bound = bind(text, [left, right, *candidates], frame.place, BUILT_IN)
        learners.refuse_learned_response(left, frame, bound)
        hidden = [name for name in own if name not in [*left.names(), *right.names()]]
        return MemberInputs(formula=bound, first_column=first_column, hidden=hidden, response=None)
    if not frame.names:  # a sparse X is not in the frame
        return MemberInputs(formula=None, first_column=first_column, hidden=[], response=None)
    response = design.response_name
    while response in frame:
        response += "_"
    return MemberInputs(
        formula=f"{quote(response)} ~ .",
        first_column=first_column,
        hidden=[*own, *design.recipe.constant],
        response=response,
    )


def _member(
    name: str, method: object, design: Design, handover: MemberInputs, options: CommonOptions
) -> StackMember:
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
        passed_on = _passed_on(name, method, design, options)
        return FunctionMember(function=method, handover=handover, options=passed_on)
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


def _passed_on(
    name: str, function: learners.Learner, design: Design, options: CommonOptions
) -> dict[str, object]:
    """The stack's options that are not at their defaults, for a function that has them too."""
    passed_on: dict[str, object] = {}
    for option in ("seed", "engine"):
        value = getattr(options, option)
        if value != getattr(CommonOptions, option) and is_open(function, option):
            passed_on[option] = value
    if not options.intercept and not design.intercept:
        if not is_open(function, "intercept"):
            raise ArgumentError(
                f"{name!r} cannot be given intercept=False. Write '0 +' in the formula instead."
            )
        passed_on["intercept"] = False
    return passed_on
