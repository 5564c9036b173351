"""Which linear methods suit the data's shape, and how much work each gets."""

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
from qavg.methods.hinges.algorithm import Hinges, Linear
from qavg.methods.lasso.algorithm import Lasso
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor

_FOLDS = 5  # where leaving out each row would be slow, or would flatter
_MOST_ROWS_ALONE = 2000

# Rows for each column.
_ENOUGH_ROWS = 1.5  # for one regression on all the columns, also without a fold
_FEW_ROWS = 10  # with fewer, selection may pay
_AMPLE_ROWS = 50  # with more, averaging adds little

_MANY_COLUMNS = 20  # of more, some may well be useless
_LASSO_SIZE = 100  # columns, at most
_LASSO_ROWS = 2 * _FOLDS

_SUBSET_ODDS = 4.0  # their average seldom fails badly, which a few left-out rows cannot show
_SIZES = 12  # of subsets; of more, so many are taken in equal ratios
_WIDEST_SUBSET = 60  # columns
_MOST_SUBSETS = 100  # of one size, as in `csa`
_FEWEST_SUBSETS = 3  # with fewer, there is little to average
_WORK = 4e6  # rows times squared columns, in all subsets together


@dataclass(frozen=True, kw_only=True)
class Auto(Hinges):
    title = "Automatic Quantile Forecast"
    direct_name = "hinges"
    never_crosses = True

    def linear(self, design: Design, blocks: Ints) -> Linear:
        folds = _folds(design, blocks)
        may_leave_each_out = len(design) == blocks[-1] + 1 <= _MOST_ROWS_ALONE
        cv: Scheme = "loo" if may_leave_each_out and non_zeros(design.matrix) is None else folds
        rows_per_column = len(design) / len(design.names)
        sizes = _subset_sizes(design, make_folds(cv, design).fewest)
        count = _affordable_subsets(design, sizes)
        if count < _FEWEST_SUBSETS and rows_per_column > _AMPLE_ROWS:
            sizes = []

        methods: Linear = {}
        if sizes:
            methods["csa"] = _csa(sizes, max(count, _FEWEST_SUBSETS), cv, self.runner)
        is_in_csa = len(design.terms) in sizes
        if design.width > 1 and not is_in_csa and rows_per_column >= _ENOUGH_ROWS:
            methods["rq"] = _FullModel(cv=cv, runner=self.runner)
        has_many_columns = rows_per_column < _FEW_ROWS and len(design.names) > _MANY_COLUMNS
        if has_many_columns and len(design) >= _LASSO_ROWS:
            methods["lasso"] = _lasso(len(design), folds, self.runner)
        return methods

    def prior_weight(self, name: str) -> float:
        return _SUBSET_ODDS if name == "csa" else 1.0


def _folds(design: Design, blocks: Ints) -> Scheme:
    if design.effects is not None:
        return _FOLDS  # within each group
    splits = block_splits(blocks, _FOLDS)
    return [FoldRows(design.rows[train], design.rows[test]) for train, test in splits]


def _subset_sizes(design: Design, training_rows: int) -> list[int]:
    """Up to the size whose widest subset has half as many columns as there are rows to spare."""
    widths = sorted((len(term.columns) for term in design.terms), reverse=True)
    room = min((training_rows - len(design.columns([]))) / 2, _WIDEST_SUBSET)
    largest = int(np.sum(np.cumsum(widths) <= room))
    if largest <= _SIZES:
        return list(range(1, largest + 1))
    return sorted({round(size) for size in np.geomspace(1, largest, _SIZES)})


def _affordable_subsets(design: Design, sizes: list[int]) -> int:
    """Of each size."""
    if not sizes:
        return 0
    mean_width = (len(design.names) - 1) / len(design.terms)
    work = len(design) * sum((1 + size * mean_width) ** 2 for size in sizes)
    return min(math.floor(_WORK / work), _MOST_SUBSETS)


def _csa(sizes: list[int], count: int, cv: Scheme, runner: Runner) -> CSA:
    return CSA(k=sizes, select="average", max_models=count, keep=[], cv=cv, runner=runner)


def _lasso(rows: int, cv: Scheme, runner: Runner) -> Lasso:
    return Lasso(
        alpha="cv",
        standardize=True,
        penalty="size",
        max_size=min(rows // 2, _LASSO_SIZE),
        keep=[],
        cv=cv,
        runner=runner,
    )


@dataclass(frozen=True, kw_only=True)
class _FullModel(Method[LinearFit]):
    """The regression on all the columns, left out by the same folds as its rivals."""

    cv: Scheme
    title = "Quantile Regression"

    def fit(self, design: Design, tau: float) -> LinearFit:
        return LinearFit(tau=tau, rule=LinearPredictor(design.fit(tau).coef))

    def left_out(self, design: Design, fit: LinearFit) -> LeftOut:
        folds = make_folds(self.cv, design)
        fits = fit_all(design, fit.tau, [range(design.width)], folds, self.runner)
        return LeftOut(folds, fits.left_out[0])
