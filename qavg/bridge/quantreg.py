"""A design fitted by R's quantreg."""

import contextlib
from dataclasses import dataclass

import numpy as np

from qavg.bridge import session, translate
from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.exceptions import ArgumentError

# R's model matrix is ours if they agree to this.
_RELATIVE = 1e-9
_ABSOLUTE = 1e-12


@dataclass(frozen=True)
class QuantregFit:
    """An `rq` or `rqs` object in R."""

    value: object
    is_as_written: bool  # whether R built the columns from the formula itself

    def coef(self) -> Floats:
        return session.numbers("coef", self.value)

    def errors(self, kind: str, hall_sheather: bool) -> Floats:
        """The standard errors; a single NaN where R fails."""
        return session.numbers("errors", self.value, kind, hall_sheather)

    def adopting(
        self, *, coef: Floats, resid: Floats, fitted: Floats, losses: list[float]
    ) -> object:
        """The R object with these in place of its own; each has a column or an entry a quantile."""
        return session.call("adopt", self.value, coef, resid, fitted, losses)


def refit(design: Design, kept: Mask, taus: list[float]) -> QuantregFit:
    """From the formula if R gets the same columns from it, and else from the `kept` columns."""
    if kept.all():
        with contextlib.suppress(translate.Untranslatable):
            fit = _from_formula(design, taus)
            if fit is not None:
                return QuantregFit(fit, is_as_written=True)
    weights = design.weights if _is_weighted(design) else None
    for named in (True, False):
        formula, columns = translate.as_matrix(design, np.flatnonzero(kept).tolist(), named)
        fit = session.call("rq", formula, columns, taus, weights)
        if not session.is_null(fit):
            return QuantregFit(fit, is_as_written=False)
    raise ArgumentError("quantreg cannot fit this design; centre and rescale its columns.")


def coefficients(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """Those of `rq.wfit`."""
    return session.numbers("plain", X, y, tau, weights)


def _from_formula(design: Design, taus: list[float]) -> object:
    """R's fit to the data's own columns; None unless its model matrix is ours."""
    weights = None
    if _is_weighted(design):
        weights = np.ones(len(design.data))
        weights[design.rows] = design.weights
    ours = design.X.ravel(order="F")
    for backwards in (False, True):
        formula, columns = translate.as_written(design, backwards)
        fit = session.call("rq", formula, columns, taus, weights)
        if session.is_null(fit):
            continue
        theirs = session.numbers("matrix", fit)
        if theirs.shape == ours.shape and np.allclose(theirs, ours, _RELATIVE, _ABSOLUTE):
            return fit
    return None


def _is_weighted(design: Design) -> bool:
    return bool((design.weights != 1).any())
