"""Survey designs: replicate weights, and clusters that are nested in strata.

With R sets of replicate weights, a variance is a sum over the replicates' estimates of their
squared deviations, each times its scale. This module reads and checks the options `replicates` and
`replicate_scale`; `inference` computes the variance.
"""

from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints
from qavg.data.design.groups import Groups, crossed
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.tables import as_table, has_names, to_pandas

_FEWEST_REPLICATES = 2
# A row's multipliers should average about 1. Over the rows, those averages may have this many times
# the variance due to chance, plus _ADJUSTED, since replicates are often adjusted for non-response.
_BEYOND_CHANCE = 4
_ADJUSTED = 0.02


class Replicates(NamedTuple):
    """R sets of weights for n rows."""

    multipliers: Floats  # (R, n): replicate weight over sampling weight, scaled to a mean of 1
    scales: Floats  # (R,): the factor on each replicate's squared deviation in a variance

    def take(self, rows: Ints) -> "Replicates":
        return self._replace(multipliers=self.multipliers[:, rows])


def replicate_names(replicates: object) -> list[str]:
    """The columns that the option `replicates` names; none if it gives the values."""
    if isinstance(replicates, str):
        return [replicates]
    if has_names(replicates) or not checks.is_sequence(replicates):
        return []
    return [name for name in replicates if isinstance(name, str)]


def replicate_columns(replicates: object) -> list[object]:
    """The option `replicates`, as a name or a column for each."""
    columns: list[object] = list(replicate_names(replicates))
    if not columns:
        read = to_pandas if has_names(replicates) else as_table
        columns = [column for _, column in read(replicates, name="replicates").items()]
    if len(columns) < _FEWEST_REPLICATES:
        raise ArgumentError(
            "`replicates` takes a list of columns, each a set of weights, or a table of those."
        )
    return columns


def replicate_scales(scale: object, count: int) -> Floats:
    """Check the option `replicate_scale`, and return one scale for each of `count` replicates."""
    if scale is None:
        raise ArgumentError(
            "`replicates` needs replicate_scale, which the survey's documentation gives. For R "
            "replicates it is 1 / (R - 1) for a bootstrap, 1 / R for balanced half-samples, "
            "1 / (R * (1 - k)**2) for Fay's, and 4 / R for successive differences."
        )
    scales = list(scale) if checks.is_sequence(scale) else [scale] * count
    are_numbers = all(checks.is_number(factor) and 0 <= factor < np.inf for factor in scales)
    if len(scales) != count or not are_numbers or not any(scales):
        raise ArgumentError(
            f"replicate_scale must be a positive number, or one for each of the {count} replicates."
        )
    return np.array(scales, float)


def read_replicates(columns: Floats, weights: Floats, scales: Floats) -> Replicates:
    """Check (R, n) replicate weights, and divide them by the (n,) sampling weights."""
    is_bad = ~np.isfinite(columns) | (columns < 0)
    if is_bad.any() or not columns.any(axis=1).all():
        raise DataError(
            f"Replicate weights must be known, not negative and not all 0, but {is_bad.sum()} in "
            "the rows of the fit are missing or negative. Set those to 0."
        )
    multipliers = columns / weights
    multipliers /= multipliers.mean()
    # The variance that a row's mean of R multipliers would have by chance alone.
    by_chance = multipliers.var(axis=0, ddof=1).mean() / len(scales)
    if multipliers.mean(axis=0).var() > _BEYOND_CHANCE * by_chance + _ADJUSTED:
        raise DataError(
            "The replicates do not vary around the sample's own weights. Give those as weights=; "
            "and if the replicates are only factors, multiply each by the weights first."
        )
    return Replicates(multipliers, scales)


def nested(clusters: Groups | None, strata: Groups | None) -> Groups | None:
    """Cross the clusters with the strata: one label in two strata makes two clusters."""
    if clusters is None or strata is None:
        return clusters
    if len(clusters) > 1:
        raise ArgumentError("`strata` goes with one way of clustering, not two; choose one.")
    return Groups(clusters.names, crossed(strata.codes[0], clusters.codes[0])[None])
