"""The estimating equation of inverse quantile regression (Chernozhukov and Hansen 2006).

The model says that the tau-quantile of ``y - D a``, given the exogenous columns X and the
instruments Z, is ``X b`` at the true effects a. D has k endogenous columns, one or two.

The first stage is the least squares fit of D on X and Z. Its fitted values, net of X, are k
combined instruments. The "auxiliary regression" is the quantile regression of ``y - D a`` on X and
those. Its k coefficients on them are the "gap", which the estimate makes 0. The gap is continuous
and piecewise linear in a, and near a root it is about the root less a.
"""

from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import linalg
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.data.least_squares import LeastSquares
from qavg.data.matrix import Matrix
from qavg.exceptions import DataError, FormulaError
from qavg.inference import collinearity
from qavg.solver.fit import Route
from qavg.solver.simplex.solve import NO_HINT, Solution

_MOST_ENDOGENOUS = 2
_DEPENDENT = 1e-7  # a column adds nothing if only this share of its spread is new


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation:
    """All that the fits at every quantile share. Build it with `of`."""

    design: Design
    route: Route
    kept: Mask  # (p,): the design's linearly independent columns
    endogenous: list[int]  # (k,): the places of D in the design
    D: Floats  # (n, k)
    net_spread: Floats  # (k,): the root mean squares of D, net of X
    is_exogenous: Mask  # (p,): the kept columns of X
    on_exogenous: LeastSquares  # regressions on those
    is_used: Mask  # for each of the design's instruments, whether it adds to X and the others
    instruments: Floats  # (n, m): those that do, net of X
    combined: Floats  # (n, k): the first stage's fitted values, net of X

    @staticmethod
    def of(design: Design, route: Route) -> "Equation":
        """Fit the first stage. Raises a `DataError` if the instruments cannot identify a."""
        assert design.instruments is not None
        endogenous = design.instruments.endogenous
        if len(endogenous) > _MOST_ENDOGENOUS:
            raise FormulaError(
                f"rq takes one or two endogenous columns, but got {len(endogenous)}: "
                f"{design.listed(np.array(endogenous))}. Use fewer terms, or merge levels."
            )
        kept = collinearity.independent_columns(design)
        if not kept[endogenous].all():
            lost = np.array(endogenous)[~kept[endogenous]]
            raise DataError(
                f"The endogenous {design.listed(lost)} is constant, or depends on the other terms "
                "or the fixed effects, so its effect cannot be estimated. Remove those."
            )
        is_exogenous = kept.copy()
        is_exogenous[endogenous] = False
        on_exogenous = LeastSquares(design.matrix, is_exogenous)
        weights = design.weights
        given = design.instruments.values
        net = on_exogenous.resid(given, weights)
        is_used = _independent(net, given, weights)
        D = design.matrix.dense(endogenous)
        root = np.sqrt(weights)[:, None]
        instruments = net[:, is_used] / spread(net[:, is_used], weights)
        net_D = on_exogenous.resid(D, weights)
        combined = instruments @ np.linalg.lstsq(instruments * root, net_D * root, rcond=None)[0]
        if not _independent(combined, net_D, weights).all():
            raise DataError(
                f"The instruments cannot identify {design.listed(np.array(endogenous))}. Each "
                "endogenous column needs one that moves it, and that varies apart from the other "
                f"terms and the fixed effects; {is_used.sum()} of the {len(is_used)} vary so."
            )
        return Equation(
            design=design,
            route=route,
            kept=kept,
            endogenous=endogenous,
            D=D,
            net_spread=spread(net_D, weights),
            is_exogenous=is_exogenous,
            on_exogenous=on_exogenous,
            is_used=is_used,
            instruments=instruments,
            combined=combined,
        )

    @lazy
    def auxiliary(self) -> Design:
        """The design with the combined instruments in the place of D."""
        design = self.design
        columns = np.arange(design.width)
        columns[self.endogenous] = design.width + np.arange(len(self.endogenous))
        return replace(design, matrix=design.matrix.beside(self.combined).select(columns))

    def fit_plain(self, tau: float) -> Solution:
        """The quantile regression that takes D as exogenous."""
        return self._solve(self._plain_columns, self.kept, self.design.y, tau, NO_HINT)

    def fit_auxiliary(self, trial: Floats, tau: float, hint: Ints = NO_HINT) -> Solution:
        """The auxiliary regression at the (k,) trial effects, with all p coefficients."""
        return self._solve(self._auxiliary_columns, self.kept, self._less(trial), tau, hint)

    def fit_given(self, trial: Floats, tau: float, hint: Ints = NO_HINT) -> Solution:
        """The regression of ``y - D a`` on X alone, whose coefficients include the trial a."""
        y = self._less(trial)
        solution = self._solve(self._exogenous_columns, self.is_exogenous, y, tau, hint)
        solution.coef[self.endogenous] = trial
        return solution

    def _less(self, trial: Floats) -> Floats:
        return np.asarray(self.design.y - self.D @ trial)

    def _solve(self, matrix: Matrix, places: Mask, y: Floats, tau: float, hint: Ints) -> Solution:
        """Fit on a matrix that has the design's columns at `places`."""
        checkpoint()
        return matrix.fit(y, tau, self.design.weights, hint, self.route).embedded_in(places)

    @lazy
    def _auxiliary_columns(self) -> Matrix:
        return self._kept_of(self.auxiliary.matrix)

    @lazy
    def _plain_columns(self) -> Matrix:
        return self._kept_of(self.design.matrix)

    def _kept_of(self, matrix: Matrix) -> Matrix:
        return matrix if self.kept.all() else matrix.select(np.flatnonzero(self.kept))

    @lazy
    def _exogenous_columns(self) -> Matrix:
        return self.design.matrix.select(np.flatnonzero(self.is_exogenous))


def spread(columns: Floats, weights: Floats) -> Floats:
    """The weighted root mean square of each of some (n, k) columns."""
    return np.asarray(np.sqrt(weights @ columns**2 / weights.sum()))


def _independent(parts: Floats, wholes: Floats, weights: Floats) -> Mask:
    """Mark a largest set of independent columns among the (n, m) parts of some columns.

    What a part adds to the others is measured against the range of its whole.
    """
    scales = np.ptp(wholes, axis=0)
    scales = np.where(scales > 0, scales, np.abs(wholes[0]))
    rows = np.sqrt(weights / weights.sum())[:, None]
    R, order = linalg.qr(parts * rows / np.where(scales > 0, scales, 1), mode="r", pivoting=True)
    adds = np.abs(R.diagonal()) > _DEPENDENT
    return np.isin(np.arange(parts.shape[1]), order[: len(adds)][adds])
