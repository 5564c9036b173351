"""Which linear methods suit the data's shape, and how much work each gets."""

import math
from dataclasses import dataclass

import numpy as np

from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.folds import Scheme
from qavg.methods.csa.algorithm import CSA
from qavg.methods.hinges.algorithm import Hinges, Linear
from qavg.methods.lasso.algorithm import Penalised

_FOLDS = 5  # where leaving out each row would be slow
_MOST_ROWS_ALONE = 2000
_FEW_ROWS = 10  # for each column; with fewer, one regression on all of them is poor
_AMPLE_ROWS = 50  # with more, averaging adds little to it
_MANY_COLUMNS = 20  # of more, some may well be useless
_LASSO_SIZE = 100  # columns, at most
_LASSO_ROWS = 2 * _FOLDS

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

    def linear(self, design: Design) -> Linear:
        methods: Linear = {}
        rows_per_column = len(design) / len(design.names)
        is_wide = rows_per_column < _FEW_ROWS
        sizes = _subset_sizes(design)
        count = _affordable_subsets(design, sizes)
        if count < _FEWEST_SUBSETS and rows_per_column > _AMPLE_ROWS:
            sizes = []
        if sizes:
            methods["csa"] = _csa(design, sizes, max(count, _FEWEST_SUBSETS), self.runner)
        if design.terms and not is_wide and len(design.terms) not in sizes:
            methods["rq"] = _csa(design, [len(design.terms)], 1, self.runner)
        if is_wide and len(design.names) > _MANY_COLUMNS and len(design) >= _LASSO_ROWS:
            methods["lasso"] = _lasso(design, self.runner)
        return methods


def _subset_sizes(design: Design) -> list[int]:
    """Up to the size whose widest subset has half as many columns as there are rows."""
    widths = sorted((len(term.columns) for term in design.terms), reverse=True)
    room = min(len(design) / 2, _WIDEST_SUBSET)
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


def _csa(design: Design, sizes: list[int], count: int, runner: Runner) -> CSA:
    is_quick = len(design) <= _MOST_ROWS_ALONE and non_zeros(design.matrix) is None
    cv: Scheme = "loo" if is_quick else _FOLDS
    return CSA(k=sizes, select="average", max_models=count, keep=[], cv=cv, runner=runner)


def _lasso(design: Design, runner: Runner) -> Penalised:
    return Penalised(
        alpha="cv",
        standardize=True,
        penalty="size",
        max_size=min(len(design) // 2, _LASSO_SIZE),
        keep=[],
        cv=_FOLDS,
        runner=runner,
    )
