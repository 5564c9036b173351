"""`ErrorModel`: how large each series' errors are, and how that varies with level and season.

It is estimated from the "moves": the changes of the values from one period to the next, without
season and drift. `scales` defines the values, and the "level", which is relative to the median.
Series are the rows of (s, t) arrays, with NaN where a value is not known.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.methods.auto.series.local.outliers import JUMP, typical_change
from qavg.methods.auto.series.local.profiles import fit_spread
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.trend import LONG_ENOUGH
from qavg.methods.auto.series.rowwise import row_means

ERROR_PER_MOVE = 0.85  # a first guess at the mean absolute error, from the mean absolute move
_POWERS = {0.0: 0.15, 0.5: 0.35, 1.0: 0.5}  # with their prior weights
_POWER_TEMPERING = 0.5


class Unexplained(NamedTuple):
    """What season and drift leave of s series. `ErrorModel` takes it in the units of levels."""

    moves: Floats  # (s, t)
    irregular: Floats  # (s, t): the values less their moving average and their seasons
    degrees: Floats  # (s,): the effective number of seasonal coefficients that were estimated


@stored("error model")
class ErrorModel(NamedTuple):
    """The errors of s series are proportional to ``level ** power * spread[phase]``."""

    power: Floats  # (s,)
    least_level: Floats  # (s,): the lowest that was seen; below it, the errors shrink no further
    spread: Floats  # (s, phases of the shortest season)
    first_guess: Floats  # (s,): at the mean absolute error, where that product is 1
    least_jump: Floats  # (s,): no smaller error counts there as an outlier or a shift
    optimism: Floats  # (s,): errors on new rows are so many times those on the fitted ones

    @staticmethod
    def fit(
        left: Unexplained, level: Floats, clock: Ints, seasons: Seasons, borrowed: Floats
    ) -> "ErrorModel":
        """`level` is (s, t). `borrowed` is the (s,) error that other series suggest, or 0."""
        power = _power(left.moves, level)
        size = level ** power[:, None]
        moves = left.moves / size
        rows = (~np.isnan(level)).sum(axis=1)
        own_share = np.where(borrowed > 0, np.clip((rows - 1) / (LONG_ENOUGH - 1), 0, 1), 1.0)
        own = ERROR_PER_MOVE * row_means(np.abs(moves))
        first_guess = own_share * own + (1 - own_share) * borrowed
        degrees = np.minimum(left.degrees, rows / 2)
        return ErrorModel(
            power=power,
            least_level=np.where(np.isnan(level), 1.0, level).min(axis=1),
            spread=fit_spread(np.abs(left.irregular) / size, clock, seasons),
            first_guess=first_guess,
            least_jump=JUMP * np.maximum(typical_change(moves), first_guess),
            optimism=np.sqrt((rows + degrees) / np.maximum(rows - degrees, 1)),
        )

    def size(self, series: Ints, level: Floats, phase: Ints) -> Floats:
        """That product, for some of the series."""
        seen = np.maximum(level, self.least_level[series])
        return np.asarray(seen ** self.power[series] * self.spread[series, phase])


def _power(moves: Floats, level: Floats) -> Floats:
    """The (s,) posterior mean of the power of the level to which the errors are proportional.

    The (s, t) `moves` are taken to have Laplace distributions. The likelihood is tempered, since
    neighbouring moves are related, and since volatility changes for other reasons too.
    """
    is_known = ~np.isnan(moves)
    logs = np.where(is_known, np.log(level), np.nan)
    logs -= row_means(logs)[:, None]
    errors = [row_means(np.abs(moves) * np.exp(-power * logs)) for power in _POWERS]
    log_likelihood = -is_known.sum(axis=1) * np.log(np.array(errors) + LEAST_POSITIVE)
    log_prior = np.log(list(_POWERS.values()))[:, None]
    posterior = special.softmax(log_prior + _POWER_TEMPERING * log_likelihood, axis=0)
    return np.asarray(list(_POWERS) @ posterior)
