"""The estimation sample: which rows a model uses, and the columns that its options give.

`read_sample` reads options such as `weights`, `cluster` and `strata`, each a column's name or an
array, and drops the rows of weight 0. Once the formula's variables are evaluated, `complete_rows`
drops the rows with a missing value. `with_replicates` adds a survey's replicate weights to a
finished design.

A "way" of clustering is one of the one or two variables in `cluster`. "The dot" is the ``.`` of a
formula, which stands for all columns without another role.
"""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.types import Missing
from qavg.data.building.specification import Specification, per_row
from qavg.data.design.design import Design
from qavg.data.design.recipe import Kept, refuse_infinite
from qavg.data.design.survey import read_replicates, replicate_columns, replicate_scales
from qavg.exceptions import DataError, DataWarning, _warn
from qavg.formula.syntax import Node
from qavg.frames.columns import as_groups, as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Column, Factor, Variable, is_missing

_OPTION = "<option>"  # a kind of node that no formula has
LIMITS = ("left", "right")  # the censoring limits: options that may be infinite
WEIGHT_OPTIONS = ("weights", "freq_weights")
_MOST_COPIES = 2.0**53  # beyond it, floats skip whole numbers
_NAMES_SHOWN = 10  # of the columns with gaps, in a message
_LARGE_SHARE = 0.5  # a larger share of dropped rows is always warned of
# With more columns than this, or than rows, any row dropped for a predictor is warned of.
_MANY_COLUMNS = 50

_OPERATORS = frozenset("()/*+^")  # these make an expression of what should be a column's name
_MOST_WAYS = 2  # of clustering


@dataclass(frozen=True, eq=False)
class EstimationSample:
    """Rows of the data, with the values that the call's options give for each of them."""

    frame: Frame
    positions: Ints  # in the data as given
    response: Floats | None  # y, when it is not in the frame
    options: dict[str, Floats]  # the numbers that options give, such as "weights"
    clusters: dict[str, Factor]  # by name
    strata: dict[str, Factor]  # at most one

    def take(self, rows: Ints) -> "EstimationSample":
        return EstimationSample(
            frame=Frame(self.frame.table.iloc[rows]),
            positions=self.positions[rows],
            response=None if self.response is None else self.response[rows],
            options={name: values[rows] for name, values in self.options.items()},
            clusters={name: factor_rows(factor, rows) for name, factor in self.clusters.items()},
            strata={name: factor_rows(factor, rows) for name, factor in self.strata.items()},
        )

    def option_variables(self) -> dict[Node, Variable]:
        """The options' columns, for `complete_rows` to check.

        Censoring limits are replaced by their signs, so that an infinite one passes.
        """
        # An evaluation passes the limits of its methods under names such as "left: column".
        columns: list[tuple[str, Variable]] = [
            (name, np.sign(values) if name.partition(":")[0] in LIMITS else values)
            for name, values in self.options.items()
        ]
        columns += [("cluster", factor) for factor in self.clusters.values()]
        columns += [("strata", factor) for factor in self.strata.values()]
        return labelled(columns, _OPTION)


def read_sample(spec: Specification, options: Mapping[str, object]) -> EstimationSample:
    """The rows with a weight other than 0, and the columns that the options name or give."""
    numbers: dict[str, Floats] = {}
    for option, value in options.items():
        if value is not None and option not in ("cluster", "strata"):
            name = value if isinstance(value, str) else option
            numbers[option] = as_numbers(column_of(value, option, spec.frame), name)
    sample = EstimationSample(
        frame=spec.frame,
        positions=np.arange(len(spec.frame)),
        response=spec.y,
        options=numbers,
        clusters=read_clusters(options.get("cluster"), spec.frame),
        strata=_read_strata(options.get("strata"), spec.frame),
    )
    return _without_zero_weights(sample)


def _without_zero_weights(sample: EstimationSample) -> EstimationSample:
    """Check the weights, and drop the rows of weight 0, so that they affect no knot or level."""
    for option in WEIGHT_OPTIONS:
        weights = sample.options.get(option)
        if weights is not None:
            _check_weights(option, weights)
            if (weights == 0).any():
                sample = sample.take(np.flatnonzero(weights != 0))
    if not len(sample.frame):
        raise DataError("The data has no rows, or none with a positive weight.")
    return sample


def _check_weights(option: str, weights: Floats) -> None:
    """Refuse negative or infinite weights, and frequency weights that are not counts."""
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise DataError(
            f"`{option}` must be finite and not negative, but {bad.sum()} are, such as "
            f"{weights[bad][0]:g}. Use 0 to leave a row out."
        )
    if option != "freq_weights":
        return
    fractional = weights[weights % 1 > 0]
    if len(fractional) or np.nansum(weights) > _MOST_COPIES:
        example = fractional[0] if len(fractional) else np.nanmax(weights)
        raise DataError(
            f"`freq_weights` counts the copies of each row, which {example:g} cannot be. Give "
            "sampling or importance weights as weights=."
        )


def column_of(value: object, option: str, frame: Frame) -> Column:
    """The column that an option names or gives."""
    if not isinstance(value, str):
        return per_row(value, option, frame)
    is_known = value in frame or value in frame.index.names
    if not is_known and _OPERATORS.intersection(value):
        raise DataError(f"`{option}` takes a column's name, not {value!r}; add that as a column.")
    return frame.column_or_level(value)


def named_columns(options: Mapping[str, object], is_formula: bool) -> list[str]:
    """The columns that options name, which the dot leaves out.

    In a fit to (y, X), the threshold variable `by` stays a predictor.
    """
    values = [value for option, value in options.items() if is_formula or option != "by"]
    values += cluster_ways(options.get("cluster"))
    return [value for value in values if isinstance(value, str)]


def cluster_ways(cluster: object) -> list[object]:
    """The option `cluster`, as a name or a column for each way of clustering."""
    if cluster is None:
        return []
    if isinstance(cluster, pd.DataFrame) and cluster.shape[1] == _MOST_WAYS:
        return [column for _, column in cluster.items()]
    listed = _listed_options(cluster)
    is_ways = 0 < len(listed) <= _MOST_WAYS and all(isinstance(way, Sized) for way in listed)
    return list(listed) if is_ways else [cluster]


def _listed_options(value: object) -> Sequence[object]:
    """The items of a list or a tuple; none for anything else."""
    return value if isinstance(value, list | tuple) else ()


def read_clusters(cluster: object, frame: Frame) -> dict[str, Factor]:
    """The option `cluster`, as a factor for each way of clustering, by name."""
    listed = _listed_options(cluster)
    # A list as long as the data holds the rows' labels, and not names of columns.
    are_too_many = _MOST_WAYS < len(listed) != len(frame)
    if are_too_many and all(isinstance(way, str) and way in frame for way in listed):
        raise DataError(f"`cluster` takes one or two columns, not {len(listed)}; choose two.")
    ways = cluster_ways(cluster)
    factors = {}
    for place, way in enumerate(ways, 1):
        name = "cluster" if len(ways) == 1 else f"cluster {place}"
        if isinstance(way, str):
            name = way
        factors[name] = as_groups(column_of(way, "cluster", frame), name)
    return factors


def _read_strata(strata: object, frame: Frame) -> dict[str, Factor]:
    if strata is None:
        return {}
    name = strata if isinstance(strata, str) else "strata"
    return {name: as_groups(column_of(strata, "strata", frame), name)}


def with_replicates(design: Design, replicates: object, scale: object) -> Design:
    """Add the options `replicates` and `replicate_scale` to a design, if they are given."""
    if replicates is None:
        checks.refuse_unused("without `replicates`", replicate_scale=scale is not None)
        return design
    frame = Frame(design.data)
    columns = [column_of(column, "replicates", frame) for column in replicate_columns(replicates)]
    values = np.array([as_numbers(column, "replicates")[design.rows] for column in columns])
    read = read_replicates(
        values, design.weights_without_age, replicate_scales(scale, len(columns))
    )
    # The replicates take the place of the clusters that fixed effects imply.
    return replace(design, replicates=read, clusters=None)


def complete_rows(
    plain: Floats,
    names: list[str],
    others: Mapping[Node, Variable],
    missing: Missing,
    unnamed: int,
    response: Floats,
) -> Kept:
    """Find the rows without a missing value, and refuse an infinite value in them.

    Parameters
    ----------
    plain : array, shape (n, k)
        The numeric columns that are terms as they stand, whose `names` follow.
    others : mapping
        Every other variable, including the response and the options' columns.
    missing : {"drop", "raise"}
    unnamed : int
        The number of columns of a sparse X. They are not in `plain`: one of the `others`, which is
        missing or infinite wherever a row of X is, is checked in their place.
    response : array, shape (n,)
    """
    width = len(names) + len(others) + unnamed
    if np.isfinite(plain).all():  # spares two more passes
        plain = plain[:, :0]
        names = []
    gaps = _missing_masks(plain, names, others)
    rows: Kept = slice(None)
    if gaps:
        lost = np.asarray(np.any(list(gaps.values()), axis=0))
        _check_dropped(gaps, lost, np.isnan(response), width, missing)
        rows = ~lost
    refuse_infinite(plain, names, others, rows)
    return rows


def labelled(columns: Sequence[tuple[str, Variable]], kind: str) -> dict[Node, Variable]:
    """Key columns by placeholder nodes, whose text is the name to show in messages.

    No formula has a node of this `kind`, so the keys cannot clash with its variables.
    """
    return {Node(kind, place, text=name): column for place, (name, column) in enumerate(columns)}


def factor_rows(factor: Factor, rows: Kept | Ints) -> Factor:
    """Some rows of a factor, with all its levels."""
    return replace(factor, codes=factor.codes[rows])


def _missing_masks(
    plain: Floats, names: list[str], others: Mapping[Node, Variable]
) -> dict[str, Mask]:
    """An (n,) mask of missing values for each name that has any.

    A column and an option of the same name share a mask.
    """
    masks = [(node.text, is_missing(value)) for node, value in others.items()]
    is_nan = np.isnan(plain)
    if is_nan.any():
        masks += [(names[j], is_nan[:, j]) for j in np.flatnonzero(is_nan.any(axis=0))]
    gaps: dict[str, Mask] = {}
    for name, gap in masks:
        gaps[name] = gaps[name] | gap if name in gaps else gap
    return {name: gap for name, gap in gaps.items() if gap.any()}


def _check_dropped(
    gaps: dict[str, Mask], dropped: Mask, lacks_response: Mask, width: int, missing: Missing
) -> None:
    """Raise or warn, if `missing` or the number of `dropped` rows calls for it.

    `width` is the model's number of variables. Rows that lack the response do not count towards the
    warning for wide models, since leaving out predictors would not keep them.
    """
    n = len(dropped)
    counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
    for name, count in counts.items():
        if count == n:
            raise DataError(f"{name!r} has no values at all. Leave it out, as in 'y ~ . - x'.")
    entries = [f"{name!r} ({count})" for name, count in counts.most_common()]
    columns = checks.first_few(entries, _NAMES_SHOWN)
    problem = f"{dropped.sum()} of {n} rows have a missing value, in {columns}."
    if dropped.all():
        raise DataError(f"{problem} Fill them, or leave those columns out.")
    if missing == "raise":
        raise DataError(f"{problem} Fill them, or leave those columns out, or pass missing='drop'.")
    is_wide = width > min(n, _MANY_COLUMNS)
    if dropped.mean() > _LARGE_SHARE or (is_wide and (dropped & ~lacks_response).any()):
        _warn(f"{problem} They are dropped; leave those columns out to keep them.", DataWarning)
