"""Whether the two arms of `qte` can be compared: overlap, balance, and the share of compliers.

`algorithm` defines the arms and their weights. An arm must stand for the whole target, so each of
the target's rows needs a counterpart in it. A row has none if its propensity score is further
towards the other arm than that of any of the arm's rows.
"""

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.core.loss import quantile
from qavg.data.sparse_matrix import as_compressed, weighted_std
from qavg.exceptions import DataError
from qavg.methods.qte.algorithm import NO_COMPLIERS, PropensityWeighting

_SAME_LOG_ODDS = 1e-6  # rows with the same controls differ by less, through rounding
# There is no overlap if over `_MOST_UNMATCHED` of the target has no counterpart in an arm, and that
# share of the arm is more than `_BEYOND_CHANCE` rows. A like arm would miss it once in 1,000 times.
_MOST_UNMATCHED = 0.1
_BEYOND_CHANCE = 7
# Nor is there if over `_MOST_SEPARATED` of the target has none, and has odds of being in that arm
# that are below `_SEPARATED_ODDS` times the sample's.
_MOST_SEPARATED = 0.01
_SEPARATED_ODDS = 1e-3


def arm_names(estimator: PropensityWeighting) -> list[str]:
    """The names of the arms z = 0 and z = 1."""
    is_plain = estimator.design.instruments is None
    return ["untreated", "treated"] if is_plain else ["not encouraged", "encouraged"]


def require_overlap(estimator: PropensityWeighting) -> None:
    """Raise a `DataError` if too much of the target has no counterpart in one of the arms."""
    weights = estimator.design.weights
    copies = estimator.design.copies
    for place, name in enumerate(arm_names(estimator)):
        rows = estimator.arm == place
        size = rows.sum() if copies is None else copies[rows].sum()
        towards_arm = estimator.log_odds if place else -estimator.log_odds
        usual = np.log(weights[rows].sum() / weights[~rows].sum())
        is_unmatched = _is_unmatched(estimator, place)
        unmatched = _share_of_target(estimator, is_unmatched)
        is_separated = is_unmatched & (towards_arm < usual + np.log(_SEPARATED_ODDS))
        is_many = unmatched > _MOST_UNMATCHED and unmatched * size > _BEYOND_CHANCE
        # A single row that has a level to itself is always separated.
        is_cut_off = (
            is_separated.sum() > 1 and _share_of_target(estimator, is_separated) > _MOST_SEPARATED
        )
        if is_many or is_cut_off:
            other_target = "Use target='treated', or drop" if place else "Drop"
            raise DataError(
                f"There is no overlap: given the controls, {unmatched:.1%} of the target is unlike "
                f"any {name} row, so its outcome in that group is unknown. {other_target} such "
                "rows, or remove any control that the treatment itself determines."
            )


def require_compliers(estimator: PropensityWeighting) -> None:
    """Raise a `DataError` if the instrument does not raise the share of the treated."""
    if estimator.complier_share < NO_COMPLIERS:
        raise DataError(
            f"The instrument does not move {estimator.treatment.name!r} in the target, so there "
            "are no compliers. Use another instrument."
        )


def overlap(estimator: PropensityWeighting) -> pd.DataFrame:
    """A row for each arm: its size, its propensity scores, and the target's unmatched share."""
    design = estimator.design
    copies = np.ones(len(design), np.int64) if design.copies is None else design.copies
    scores = special.expit(estimator.log_odds)
    table = {}
    for place, name in enumerate(arm_names(estimator)):
        rows = estimator.arm == place
        table[name] = {
            "rows": copies[rows].sum(),
            "effective rows": 1 / np.sum(estimator.weights[rows] ** 2 / copies[rows]),
            "lowest": scores[rows].min(),
            "median": quantile(scores[rows], 0.5, design.weights[rows]),
            "highest": scores[rows].max(),
            "unmatched": _share_of_target(estimator, _is_unmatched(estimator, place)),
        }
    return pd.DataFrame.from_dict(table, orient="index")


def balance(estimator: PropensityWeighting) -> pd.DataFrame:
    """Each control's standardised difference between the arms, before and after the weighting.

    That is the mean in the arm z = 1 less that in the other, over the root of the mean of the two
    arms' variances before the weighting.
    """
    design = estimator.design
    places = estimator.treatment.controls[1:]
    columns = as_compressed(design.matrix.select(places))
    arms = [estimator.arm, ~estimator.arm]
    variances = [weighted_std(columns, design.weights * rows) ** 2 for rows in arms]
    scale = np.sqrt(np.mean(variances, axis=0))
    scale[scale == 0] = np.nan

    def difference(weights: Floats) -> Floats:
        first, second = (columns.T @ (weights * rows) / (weights @ rows) for rows in arms)
        return np.asarray((first - second) / scale)

    return pd.DataFrame(
        {"before": difference(design.weights), "after": difference(estimator.weights)},
        [design.names[place] for place in places],
    )


def _is_unmatched(estimator: PropensityWeighting, place: int) -> Mask:
    """The (n,) mask of the rows without a counterpart in the arm z = `place`."""
    towards_arm = estimator.log_odds if place else -estimator.log_odds
    return np.asarray(towards_arm < towards_arm[estimator.arm == place].min() - _SAME_LOG_ODDS)


def _share_of_target(estimator: PropensityWeighting, rows: Mask) -> float:
    weights = estimator.design.weights
    if estimator.target == "treated":
        weights = weights * estimator.arm
    return float(weights @ rows / weights.sum())
