"""What the tests of nested models and of equal slopes share."""

from collections.abc import Sequence
from typing import NamedTuple

from qavg.exceptions import ArgumentError
from qavg.inference.wald import WaldTest
from qavg.methods.rq.errors import RegressionInference

ROUNDING = 1e-8  # a smaller share of a contrast, or of a column of ones, is none


class NamedFit(NamedTuple):
    name: str
    test: WaldTest


def require_same_clusters(fits: Sequence[RegressionInference]) -> None:
    if not all(fit.request.groups_like(fits[0].request) for fit in fits):
        raise ArgumentError(
            "The fits' errors are clustered in different ways, and a test needs one covariance. "
            "Give all of them the same `cluster`."
        )


def has_effects_of(one: RegressionInference, other: RegressionInference) -> bool:
    own = one.model.design.effects
    theirs = other.model.design.effects
    if own is None or theirs is None:
        return own is theirs
    return own.is_like(theirs) and one.model.method.estimator == other.model.method.estimator
