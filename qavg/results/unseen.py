"""What a bootstrap draw cannot estimate, because it lacks some rows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.design import Design
from qavg.inference.dependence import null_directions
from qavg.solver.simplex import simplex

if TYPE_CHECKING:  # importing it changes the warning filters, so that waits for a bootstrap
    from scipy import sparse

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Unseen:
    """Changes of the coefficients that change no fitted value of a draw."""

    directions: "sparse.csc_array"  # (p, any)

    @staticmethod
    def of(candidates: "sparse.csc_array | Floats", design: Design) -> "Unseen":
        """Of the `candidates`, those that the whole data does tell apart."""
        from scipy import sparse

        found = Unseen(sparse.csc_array(candidates))
        return Unseen(found.directions[:, np.flatnonzero(found._moved(design.X).any(axis=0))])

    def _moved(self, X: Floats) -> Mask:
        """For each row and direction, whether the direction changes the row's prediction."""
        used = np.unique(self.directions.indices)
        part, directions = X[:, used], self.directions[used]
        return np.asarray(np.abs(part @ directions) > _ROUNDING * (np.abs(part) @ abs(directions)))

    def rows(self, X: Floats) -> Mask:
        """The rows that the draw has no prediction for."""
        return np.asarray(self._moved(X).any(axis=1))

    def columns(self) -> Mask:
        """The coefficients that the draw has no estimate of."""
        return np.isin(np.arange(self.directions.shape[0]), self.directions.indices)


def by_term(sample: Design) -> "sparse.csc_array":
    """The directions within each term and the intercept, which hold for any method.

    A column may be constant in the sample, or a factor may lack one of its levels.
    """
    from scipy import sparse

    X, first = sample.X, int(sample.intercept)
    p = X.shape[1]
    constant = np.flatnonzero(np.equal(X, X[0] * first).all(axis=0))
    constant = constant[constant >= first]
    places = np.arange(len(constant))
    shape = (p, len(constant))
    own = sparse.csc_array((np.ones(len(constant)), (constant, places)), shape)
    levels = X[0, constant] / X[0, 0] if first else np.zeros(len(constant))
    found = [own - sparse.csc_array((levels, (np.zeros_like(places), places)), shape)]
    for place, term in enumerate(sample.terms):
        if 1 < len(term.columns) < len(sample):
            columns = sample.columns([place])
            block = X[:, columns]
            null = null_directions(block, simplex(block, np.zeros(len(X)), 0.5, sample.weights))
            directions = np.zeros((p, null.shape[1]))
            directions[columns] = null
            found.append(sparse.csc_array(directions))
    return sparse.csc_array(sparse.hstack(found))
