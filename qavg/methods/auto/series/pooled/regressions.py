"""The quantile regressions that are pooled over the series, for one horizon.

Their rows are earlier origins of all series, with the outcomes that followed. For ordinary series,
the error of the centre, in units of its scale, is modelled in four stages:

1. A median regression on the candidates' deviations from the centre weights the candidates.
2. Regressions of the log absolute residuals on the signals correct the scale.
3. The quantiles of what is left give the shape.
4. At each quantile, a regression on the predictors lets them move that quantile alone.

For intermittent demand, a regression at each quantile corrects the `Hurdle` distribution.

Every regression is an exact lasso whose coefficients, the intercept too, are shrunk towards 0. So
one short series keeps its own centre, scale and a plain shape, and many series learn from each
other. `candidates` defines the centre, the scale, the deviations and the signals.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import effective_sample_size, quantile
from qavg.core.stored import stored
from qavg.methods.auto.series.pooled.candidates import Standardised
from qavg.methods.auto.series.pooled.shapes import Hurdle, error_quantiles
from qavg.methods.auto.series.records import take
from qavg.solver.fit import fit

GROSS = 20.0  # scales; a larger error is left out if it is a jump, and otherwise cut down to this
_SCALE_TAUS = (0.5, 0.7, 0.9)  # the quantiles of the absolute residuals that the scale follows
_LEAST_RESIDUAL = 0.02  # is added to an absolute residual before its logarithm is taken
_LARGEST_LOG_FACTOR = 3.0  # of the scale
_LEAST_DEVIATION = 0.1  # a column is penalised as if its root mean square were at least this
_MANY_ROWS = 1000  # see `Shrinkage`

# Errors that overlap say little, so a longer horizon starts from this share of what was learned one
# step ahead. The share of its shape is halved by so many independent rows of its own.
_FIRST_STEP_SHARE = 0.7
_ROWS_FOR_OWN_SHAPE = 300


class Shrinkage(NamedTuple):
    """How a regression on n independent rows is drawn towards 0.

    A coefficient's penalty is a number of standard errors of its score. That number goes from
    `penalty_if_few` to `penalty_if_many` as n grows, and is halfway at 1000 rows. The coefficients
    are then multiplied by ``share * m / (m + rows)``, where m rows are expected beyond the
    quantile.
    """

    penalty_if_few: float
    penalty_if_many: float
    rows: float
    share: float = 1.0

    def fit(self, X: Floats, y: Floats, tau: float, counts: Floats) -> Floats:
        """The (p,) coefficients of the exact lasso at the quantile tau, so shrunk."""
        width = X.shape[1]
        rows = counts.sum()
        if not rows or not width:
            return np.zeros(width)
        deviations = np.maximum(np.sqrt(counts @ X**2 / rows), _LEAST_DEVIATION)
        many = rows / (rows + _MANY_ROWS)
        penalty = many * self.penalty_if_many + (1 - many) * self.penalty_if_few
        penalties = penalty * np.sqrt(rows * tau * (1 - tau)) * deviations
        # The check losses of b and of -b add up to abs(b), so two rows make each penalty.
        augmented = np.vstack([X, np.eye(width), -np.eye(width)])
        weights = np.concatenate([counts, penalties, penalties])
        coef = fit(augmented, np.append(y, np.zeros(2 * width)), tau, weights).coef
        in_tail = rows * min(tau, 1 - tau)
        return np.asarray(coef * self.share * in_tail / (in_tail + self.rows))


_CENTRE = Shrinkage(penalty_if_few=2.5, penalty_if_many=0.15, rows=100)
_SCALE = Shrinkage(penalty_if_few=1.2, penalty_if_many=0.5, rows=60)
_PREDICTORS = Shrinkage(penalty_if_few=0.3, penalty_if_many=0.3, rows=5, share=0.6)
_DEMAND = Shrinkage(penalty_if_few=0.5, penalty_if_many=0.5, rows=30)


class PoolWeights(NamedTuple):
    """The weights of n rows of a pool, and which of them have overlapping errors."""

    weights: Floats  # (n,): 0 for a row without an outcome
    block: Ints  # (n,): rows with the same number count as one observation

    def counts(self) -> Floats:
        """The (n,) numbers of independent observations that the rows stand for."""
        if not len(self.weights):
            return self.weights
        rows_per_block = len(self.block) / len(np.unique(self.block))
        independent = effective_sample_size(self.weights) / rows_per_block
        return np.asarray(self.weights * independent / self.weights.sum())


@stored("pooled quantiles")
class PooledQuantiles(NamedTuple):
    """The four stages for ordinary series, at k quantiles, with m signals."""

    signal_range: Floats  # (2, m): the least and greatest in the pool; new rows are clipped to it
    signal_means: Floats  # (m,)
    centre_coef: Floats  # on `_centre_columns`
    scale_coef: Floats  # on `_scale_columns`
    shape: Floats  # (k,)
    predictor_coef: Floats  # (k, p)

    @staticmethod
    def fit(
        rows: Standardised,
        outcomes: Floats,
        weights: PoolWeights,
        taus: list[float],
        first_step: "PooledQuantiles | None",
    ) -> "PooledQuantiles":
        """Learn from (n,) outcomes. `first_step` is the fit one step ahead, if this is not it."""
        error = outcomes - rows.centre
        is_used = rows.scale > 0
        is_used &= np.abs(error) <= np.maximum(GROSS * rows.scale, rows.least_jump)
        rows = take(rows, is_used)
        errors = np.clip(error[is_used] / rows.scale, -GROSS, GROSS)
        counts = take(weights, is_used).counts()

        seen = rows.signals if len(errors) else np.zeros((1, rows.signals.shape[1]))
        signal_means = seen.mean(axis=0)
        signals = rows.signals - signal_means

        columns = _centre_columns(rows, signals)
        centre_coef = _CENTRE.fit(columns, errors, 0.5, counts)
        resid = errors - columns @ centre_coef

        scale_coef = _scale_coef(signals, resid, counts, first_step)
        resid /= _scale_factor(signals, scale_coef)

        shape = error_quantiles(resid, counts, taus)
        if first_step is not None and len(errors):
            own_share = counts.sum() / (counts.sum() + _ROWS_FOR_OWN_SHAPE)
            shape += _FIRST_STEP_SHARE * (1 - own_share) * (first_step.shape - shape)

        predictor_coef = [
            _PREDICTORS.fit(rows.predictors, resid - value, tau, counts)
            for tau, value in zip(taus, shape, strict=True)
        ]
        return PooledQuantiles(
            signal_range=np.array([seen.min(axis=0), seen.max(axis=0)]),
            signal_means=signal_means,
            centre_coef=centre_coef,
            scale_coef=scale_coef,
            shape=shape,
            predictor_coef=np.array(predictor_coef),
        )

    @property
    def candidate_coef(self) -> Floats:
        """The median regression's coefficients on `Standardised.deviations`."""
        return self.centre_coef[1 : -len(self.signal_means)]

    def apply(self, rows: Standardised) -> Floats:
        """The (k, n) quantiles, in the units of the response."""
        shift = _centre_columns(rows, self._signals(rows)) @ self.centre_coef
        return np.asarray(rows.centre + rows.scale * (shift + self.around_centre(rows)))

    def around_centre(self, rows: Standardised) -> Floats:
        """The (k, n) quantiles of the error of the corrected centre, in scales."""
        factor = _scale_factor(self._signals(rows), self.scale_coef)
        return np.asarray(factor * (self.shape[:, None] + self.predictor_coef @ rows.predictors.T))

    def _signals(self, rows: Standardised) -> Floats:
        least, greatest = self.signal_range
        return np.asarray(np.clip(rows.signals, least, greatest) - self.signal_means)


def _scale_coef(
    signals: Floats, resid: Floats, counts: Floats, first_step: PooledQuantiles | None
) -> Floats:
    """The mean coefficients of the regressions of the log absolute residuals on the signals."""
    columns = _scale_columns(signals)
    if not len(resid):
        return np.zeros(columns.shape[1])
    start = np.zeros(columns.shape[1])
    if first_step is not None:
        start = _FIRST_STEP_SHARE * first_step.scale_coef
    logs = np.log(np.abs(resid) + _LEAST_RESIDUAL) - columns @ start
    each = [
        _SCALE.fit(columns, logs - quantile(logs, tau, counts), tau, counts) for tau in _SCALE_TAUS
    ]
    return np.asarray(start + np.mean(each, axis=0))


def _centre_columns(rows: Standardised, signals: Floats) -> Floats:
    return np.column_stack([np.ones(len(signals)), rows.deviations, signals])


def _scale_columns(signals: Floats) -> Floats:
    return np.column_stack([np.ones(len(signals)), signals])


def _scale_factor(signals: Floats, coef: Floats) -> Floats:
    logs = _scale_columns(signals) @ coef
    return np.asarray(np.exp(np.clip(logs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)))


@stored("pooled demand")
class PooledDemand(NamedTuple):
    """The corrections to the hurdle distribution of intermittent demand, at k quantiles."""

    coef: Floats  # (k, columns): on `_demand_columns`

    @staticmethod
    def fit(
        hurdle: Hurdle, outcomes: Floats, weights: PoolWeights, taus: list[float]
    ) -> "PooledDemand":
        """`outcomes` are in typical changes. Only rows whose quantile is above 0 inform a fit."""
        coef = []
        for tau in taus:
            base = hurdle.quantile(tau)
            is_used = (base > 0) & (hurdle.size > 0)
            errors = np.minimum(outcomes[is_used] / hurdle.size[is_used], GROSS) - base[is_used]
            columns = _demand_columns(hurdle, base)[is_used]
            counts = take(weights, is_used).counts()
            coef.append(_DEMAND.fit(columns, errors, tau, counts))
        return PooledDemand(np.array(coef))

    def apply(self, hurdle: Hurdle, taus: list[float]) -> Floats:
        """The (k, n) quantiles, in typical changes."""
        quantiles = []
        for tau, coef in zip(taus, self.coef, strict=True):
            base = hurdle.quantile(tau)
            quantiles.append(np.where(base > 0, base + _demand_columns(hurdle, base) @ coef, 0.0))
        return np.asarray(hurdle.size * np.maximum(quantiles, 0))


def _demand_columns(hurdle: Hurdle, base: Floats) -> Floats:
    return np.column_stack([np.ones(len(base)), base, hurdle.chance, hurdle.rates])
