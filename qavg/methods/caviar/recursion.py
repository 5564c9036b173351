"""The CAViaR recursion (Engle and Manganelli, 2004), and its unrolled form.

    q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b,    q[0] = start

Here q is the quantile of y, and x has the formula's p columns. The news is abs(y), or the pair
max(y, 0) and max(-y, 0); in a shape, "news" is 1 or 2. For a forecast of several steps, it is
lagged by `horizon` rows in place of 1.

Unrolled, q is linear in g and b: their columns are discounted sums of x and of the news, and the
start adds ``start * decay ** t``. `UnrolledRegression` builds those columns for the estimator.
`Recursions` is the fitted model, which is saved and predicts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import ExponentialFilter, discounted
from qavg.core.loss import quantile
from qavg.core.stored import stored
from qavg.core.types import NewsModel
from qavg.data.building.build import unique_names
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.data.series.history import History, at_rows, history_of

_START_ROWS = 300  # the paper starts from the empirical quantile of so many days
NEWS_NAMES: dict[NewsModel, list[str]] = {
    "symmetric": ["absolute news"],
    "asymmetric": ["positive news", "negative news"],
}


def news_of(y: Floats, model: NewsModel) -> Floats:
    """The news in (n,) responses: (1, n) absolute values, or (2, n) positive and negative parts."""
    if model == "symmetric":
        return np.abs(y)[None]
    return np.array([np.maximum(y, 0), np.maximum(-y, 0)])


class UnrolledRegression(NamedTuple):
    """The data of the linear regression that the recursion becomes at any given decay.

    The regression is of ``y - start_term(decay)`` on ``columns(decay)``.
    """

    inputs: Floats  # (p + news, n): x[t] and the lagged news; 0 in the first row
    # (p + news,): the multiple of the intercept's column that was subtracted from each input, so
    # that a predictor with a large mean loses no precision.
    origin: Floats
    y: Floats  # (n,)
    start: float  # q[0]

    @staticmethod
    def of(design: Design, tau: float, model: NewsModel, horizon: int) -> "UnrolledRegression":
        """The regression for `design`, with the news lagged by `horizon` rows."""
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
        """The (n, p + news) regressors: the discounted sums of the inputs."""
        return discounted(self.inputs, decay).T

    def start_term(self, decay: float) -> Floats:
        """The (n,) values ``start * decay ** t``."""
        impulse = np.zeros(len(self.y))
        impulse[0] = self.start
        return discounted(impulse, decay)

    def uncentred(self, coef: Floats) -> Floats:
        """Turn coefficients of `columns` into those of the inputs before `origin` was taken off."""
        moved = coef.copy()
        moved[0] -= coef @ self.origin
        return moved


@stored("recursions")
@dataclass(frozen=True, kw_only=True)
class Recursions:
    """The `PredictionRule` of CAViaR: a weighted average of k recursions, one for each decay."""

    model: NewsModel
    weights: Floats  # (k,)
    slopes: Floats  # (k, p): g
    impacts: Floats  # (k, news): b
    start: float  # q[0]
    of_columns: ExponentialFilter  # the discounted sums of x @ g, and of the start
    of_news: ExponentialFilter  # the discounted sums of news @ b

    @staticmethod
    def through(
        design: Design,
        decays: Floats,
        coef: Floats,
        weights: Floats,
        model: NewsModel,
        start: float,
        horizon: int,
    ) -> "Recursions":
        """Run k recursions through the sample, so that later rows can continue them.

        `decays` and `weights` are (k,), and `coef` is (k, p + news).
        """
        X, y, _ = history_of(design)
        slopes = coef[:, : design.width]
        impacts = coef[:, design.width :]
        from_columns = slopes @ X.T
        from_columns[:, 0] = start
        zeros = np.zeros(len(decays))
        of_columns, _ = ExponentialFilter.from_sample(from_columns, decays, zeros, horizon=1)
        of_news, _ = ExponentialFilter.from_sample(
            impacts @ news_of(y, model), decays, zeros, horizon
        )
        return Recursions(
            model=model,
            weights=weights,
            slopes=slopes,
            impacts=impacts,
            start=start,
            of_columns=of_columns,
            of_news=of_news,
        )

    @property
    def decays(self) -> Floats:
        return self.of_news.decays

    @property
    def coef(self) -> Floats:
        """The averaged coefficients: g, the decay, and then b."""
        return self.weights @ np.column_stack([self.slopes, self.decays, self.impacts])

    @property
    def nbytes(self) -> int:
        arrays = [self.weights, self.slopes, self.impacts, *self.of_columns, *self.of_news]
        return sum(array.nbytes for array in arrays)

    def labels(self, columns: list[str]) -> list[str]:
        """The names of `coef`. A column that is called "decay" or like the news is renamed."""
        reserved = ["decay", *NEWS_NAMES[self.model]]
        return [*unique_names([*reserved, *columns])[len(reserved) :], *reserved]

    def apply(self, rows: Rows) -> Floats:
        return at_rows(self.along(history_of(rows)), rows)

    def along(self, history: History) -> Floats:
        """The (m,) quantiles of rows in time order. A row whose response is NaN is passed over."""
        X, y, resumes = history
        is_known = ~np.isnan(y)
        from_columns = self.slopes @ X.T
        # `resumes` is True for rows that follow the training sample. Others begin at `start`.
        if not resumes:
            from_columns[:, np.cumsum(is_known) == is_known] = (
                self.start
            )  # no known row is before these
        earlier = self.of_columns.sums(np.where(is_known, from_columns, np.nan), resumes)
        news = self.of_news.sums(self.impacts @ news_of(y, self.model), resumes)
        return self.weights @ (from_columns + self.decays[:, None] * earlier + news)
