"""The recursion of a quantile, and its unrolled form.

    q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b,    q[0] = start

Unrolled, q is linear in g and b: their columns are discounted sums of x and of the news, and the
start adds ``start * decay ** t``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter, discounted
from qavg.core.loss import quantile
from qavg.core.stored import stored
from qavg.core.types import NewsModel
from qavg.data.building.build import distinct
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.data.series.history import History, at_rows, history_of

_START_ROWS = 300  # the paper starts from the empirical quantile of so many days
NEWS_NAMES: dict[NewsModel, list[str]] = {
    "symmetric": ["absolute news"],
    "asymmetric": ["positive news", "negative news"],
}


def news_of(y: Floats, model: NewsModel) -> Floats:
    """The (1 or 2, n) sizes of the responses, which are never negative."""
    if model == "symmetric":
        return np.abs(y)[None]
    return np.array([np.maximum(y, 0), np.maximum(-y, 0)])


class UnrolledRegression(NamedTuple):
    """A sample's regression, for any decay."""

    inputs: Floats  # (p + news, n): what each row adds to the sums
    origin: Floats  # (p + news,): taken from the inputs, which spares digits
    y: Floats
    start: float

    @staticmethod
    def of(design: Design, tau: float, model: NewsModel, horizon: int) -> "UnrolledRegression":
        X, y, _ = history_of(design)
        news = np.pad(news_of(y, model), ((0, 0), (horizon, 0)))[:, : len(y)]
        inputs = np.vstack([X.T, news])
        origin = np.zeros(len(inputs))
        if design.intercept:
            origin[1 : design.width] = X[0, 1:] / X[0, 0]
            inputs -= np.outer(origin, X[:, 0])
        inputs[:, 0] = 0.0
        return UnrolledRegression(
            inputs=inputs, origin=origin, y=y, start=quantile(y[:_START_ROWS], tau)
        )

    def columns(self, decay: float) -> Floats:
        """The (n, p + news) regressors."""
        return discounted(self.inputs, decay).T

    def from_start(self, decay: float) -> Floats:
        """What is left of the start in each row."""
        impulse = np.zeros(len(self.y))
        impulse[0] = self.start
        return discounted(impulse, decay)

    def as_given(self, coef: Floats) -> Floats:
        """Coefficients of `columns`, as those of the design's own."""
        moved = coef.copy()
        moved[0] -= coef @ self.origin
        return moved


class DecayFits(NamedTuple):
    """The k fits that have weight."""

    decays: Floats
    coef: Floats  # (k, p + news)
    weights: Floats


@stored("recursions")
@dataclass(frozen=True, kw_only=True)
class Recursions:
    """The `PredictionRule`: a weighted average of k recursions."""

    model: NewsModel
    weights: Floats  # (k,)
    slopes: Floats  # (k, p): g
    impacts: Floats  # (k, news): b
    start: float
    of_columns: ExponentialFilter
    of_news: ExponentialFilter

    @staticmethod
    def through(
        design: Design, candidates: DecayFits, model: NewsModel, start: float, horizon: int
    ) -> "Recursions":
        X, y, _ = history_of(design)
        decays, coef, weights = candidates
        slopes = coef[:, : design.width]
        impacts = coef[:, design.width :]
        driven = slopes @ X.T
        driven[:, 0] = start
        nothing = np.zeros(len(decays))
        return Recursions(
            model=model,
            weights=weights,
            slopes=slopes,
            impacts=impacts,
            start=start,
            of_columns=ExponentialFilter.through(driven, decays, nothing, horizon=1)[0],
            of_news=ExponentialFilter.through(
                impacts @ news_of(y, model), decays, nothing, horizon
            )[0],
        )

    @property
    def decays(self) -> Floats:
        return self.of_news.decays

    @property
    def coef(self) -> Floats:
        """Those of the columns, the decay, and those of the news."""
        return self.weights @ np.column_stack([self.slopes, self.decays, self.impacts])

    @property
    def nbytes(self) -> int:
        arrays = [self.weights, self.slopes, self.impacts, *self.of_columns, *self.of_news]
        return sum(array.nbytes for array in arrays)

    def labels(self, columns: list[str]) -> list[str]:
        own = ["decay", *NEWS_NAMES[self.model]]
        return [*distinct([*own, *columns])[len(own) :], *own]

    def apply(self, rows: Rows) -> Floats:
        return at_rows(self.along(history_of(rows)), rows)

    def along(self, history: History) -> Floats:
        """The quantile in each row."""
        X, y, resumes = history
        is_known = ~np.isnan(y)
        driven = self.slopes @ X.T
        if not resumes:
            driven[:, np.cumsum(is_known) == is_known] = self.start  # no known row is before these
        earlier = self.of_columns.sums(np.where(is_known, driven, np.nan), resumes)
        news = self.of_news.sums(self.impacts @ news_of(y, self.model), resumes)
        return self.weights @ (driven + self.decays[:, None] * earlier + news)
