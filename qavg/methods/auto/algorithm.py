"""`auto` on a table: the forecasts of `hinges`, stacked with linear methods.

The fitting and the stacking weights are those of `hinges.algorithm`. This module only decides, in
`choose_linear_methods`, which of `csa`, `rq` and `lasso` join in, and how much work each gets.

A "direct" forecast is one that is fitted at the quantile itself, as these are. Stacking averages
forecasts with weights from their left-out check loss, shrunk toward prior weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Ints
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.fits import fit_all
from qavg.ensemble.folds import FoldRows, LeftOut, Scheme, make_folds
from qavg.ensemble.shuffle import block_splits
from qavg.methods.csa.algorithm import CSA
from qavg.methods.hinges.algorithm import Hinges, LinearMethods
from qavg.methods.lasso.algorithm import Lasso
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor

_FOLDS = 5  # where leave-one-out would be slow, or too optimistic
_MOST_ROWS_FOR_LOO = 2000

# Limits on the number of rows for each column.
_ENOUGH_ROWS = 1.5  # to fit all the columns at once, even with a fold left out
_FEW_ROWS = 10  # with fewer, selection may pay
_AMPLE_ROWS = 50  # with more, averaging adds little

_MANY_COLUMNS = 20  # with more, some are likely to be useless
_LASSO_SIZE = 100  # the most columns that the lasso may select
_LASSO_ROWS = 2 * _FOLDS  # the fewest rows on which the lasso is tried

# The prior weight of csa, where other forecasts have 1. It seldom fails badly, and a few left-out
# rows cannot show that merit.
_CSA_PRIOR = 4.0
_MOST_SIZES = 12  # sizes of subset; if more are possible, this many are spaced geometrically
_WIDEST_SUBSET = 60  # columns
_MOST_SUBSETS = 100  # of one size, as in `csa`
_FEWEST_SUBSETS = 3  # with fewer, there is little to average
_WORK_BUDGET = 4e6  # rows times squared columns, summed over all the subsets


def choose_linear_methods(design: Design, blocks: Ints, runner: Runner) -> LinearMethods:
    """The linear methods that suit the numbers of rows and columns, by name.

    `blocks` is (n,) and rising: rows with the same number are left out together.
    """
    # Leave-one-out cross-validation for a small dense table of independent rows; else five folds.
    folds = _folds(design, blocks)
    # There are as many blocks as rows if no rows belong together.
    may_leave_each_out = len(design) == blocks[-1] + 1 <= _MOST_ROWS_FOR_LOO
    cv: Scheme = "loo" if may_leave_each_out and non_zeros(design.matrix) is None else folds
    rows_per_column = len(design) / len(design.names)
    methods: LinearMethods = {}

    # Complete subset averaging, unless it would be slow and the rows are ample.
    # `fewest` is the number of rows in the smallest training set.
    sizes = _subset_sizes(design, make_folds(cv, design).fewest)
    count = _affordable_subsets(design, sizes)
    if count < _FEWEST_SUBSETS and rows_per_column > _AMPLE_ROWS:
        sizes = []
    if sizes:
        count = max(count, _FEWEST_SUBSETS)
        methods["csa"] = CSA(
            k=sizes, select="average", max_models=count, keep=[], cv=cv, runner=runner
        )

    # The regression on all the terms, unless it is already one of the subsets.
    is_in_csa = len(design.terms) in sizes
    if design.width > 1 and not is_in_csa and rows_per_column >= _ENOUGH_ROWS:
        methods["rq"] = _FullModel(cv=cv, runner=runner)

    # The lasso, if there are many columns for the rows.
    has_many_columns = rows_per_column < _FEW_ROWS and len(design.names) > _MANY_COLUMNS
    if has_many_columns and len(design) >= _LASSO_ROWS:
        methods["lasso"] = Lasso(
            alpha="cv",
            standardize=True,
            penalty="size",
            max_size=min(len(design) // 2, _LASSO_SIZE),
            keep=[],
            cv=folds,
            runner=runner,
        )
    return methods


@dataclass(frozen=True, kw_only=True)
class Auto(Hinges):
    """`Hinges`, with linear methods among its direct forecasts."""

    title = "Automatic Quantile Forecast"
    direct_name = "hinges"
    never_crosses = True

    def linear_methods(self, design: Design, blocks: Ints) -> LinearMethods:
        return choose_linear_methods(design, blocks, self.runner)

    def prior_weight(self, name: str) -> float:
        return _CSA_PRIOR if name == "csa" else 1.0


def _folds(design: Design, blocks: Ints) -> Scheme:
    """Five folds of whole blocks; or, with fixed effects, five folds within each group."""
    if design.effects is not None:
        return _FOLDS
    splits = block_splits(blocks, _FOLDS)
    return [FoldRows(design.rows[train], design.rows[test]) for train, test in splits]


def _subset_sizes(design: Design, training_rows: int) -> list[int]:
    """The numbers of terms that the subsets of `csa` may have, in rising order.

    The widest subset has at most 60 columns, and at most half as many columns as there are training
    rows beyond those that the columns common to all subsets use up.
    """
    widths = sorted((len(term.columns) for term in design.terms), reverse=True)
    max_width = min((training_rows - len(design.columns([]))) / 2, _WIDEST_SUBSET)
    largest = int(np.sum(np.cumsum(widths) <= max_width))
    if largest <= _MOST_SIZES:
        return list(range(1, largest + 1))
    return sorted({round(size) for size in np.geomspace(1, largest, _MOST_SIZES)})


def _affordable_subsets(design: Design, sizes: list[int]) -> int:
    """The number of subsets of each size that fits in the budget of work; at most 100."""
    if not sizes:
        return 0
    mean_width = (len(design.names) - 1) / len(design.terms)
    work = len(design) * sum((1 + size * mean_width) ** 2 for size in sizes)
    return min(math.floor(_WORK_BUDGET / work), _MOST_SUBSETS)


@dataclass(frozen=True, kw_only=True)
class _FullModel(Method[LinearFit]):
    """The regression on all the columns, cross-validated on the same folds as `csa`."""

    cv: Scheme
    title = "Quantile Regression"

    def fit(self, design: Design, tau: float) -> LinearFit:
        return LinearFit(tau=tau, rule=LinearPredictor(design.fit(tau).coef))

    def left_out(self, design: Design, fit: LinearFit) -> LeftOut:
        folds = make_folds(self.cv, design)
        fits = fit_all(design, fit.tau, [range(design.width)], folds, self.runner)
        return LeftOut(folds, fits.left_out[0])
