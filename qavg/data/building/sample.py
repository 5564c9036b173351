"""Which rows a model uses: those with a positive weight, and with no missing value.

The columns that options name or give, such as `weights` and `cluster`.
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
LIMITS = ("left", "right")  # these options may be infinite, so only their signs are checked
WEIGHT_OPTIONS = ("weights", "freq_weights")
_MOST_COPIES = 2.0**53  # beyond it, floats skip whole numbers
_NAMES_SHOWN = 10  # of the columns with gaps, in a message
_LARGE_LOSS = 0.5  # a larger share of dropped rows is always warned of
# Among more columns, a few with gaps cost rows that nobody would notice losing.
_MANY_COLUMNS = 50

_OPERATORS = frozenset("()/*+^")  # these make an expression of what should be a column's name
_MOST_WAYS = 2  # of clustering


@dataclass(frozen=True, eq=False)
class EstimationSample:
    """Rows of the data, with what the call gives beside the data for each of them."""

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
            clusters={name: factor_rows(own, rows) for name, own in self.clusters.items()},
            strata={name: factor_rows(own, rows) for name, own in self.strata.items()},
        )

    def option_variables(self) -> dict[Node, Variable]:
        """The options' columns, under their options' names, but apart from the data's columns."""
        columns: list[tuple[str, Variable]] = [
            (name, np.sign(values) if name.partition(":")[0] in LIMITS else values)
            for name, values in self.options.items()
        ]
        columns += [("cluster", factor) for factor in self.clusters.values()]
        columns += [("strata", factor) for factor in self.strata.values()]
        return labelled(columns, _OPTION)


def labelled(columns: Sequence[tuple[str, Variable]], kind: str) -> dict[Node, Variable]:
    """Columns under the names that messages give them. `kind` is none that a formula has."""
    return {Node(kind, place, text=name): own for place, (name, own) in enumerate(columns)}


def factor_rows(factor: Factor, rows: Kept | Ints) -> Factor:
    return replace(factor, codes=factor.codes[rows])


def without_weightless(sample: EstimationSample) -> EstimationSample:
    """The sample without its rows of weight 0, which have no say in knots or levels either."""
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


def complete_rows(
    plain: Floats,
    names: list[str],
    others: Mapping[Node, Variable],
    missing: Missing,
    unnamed: int,
    response: Floats,
) -> Kept:
    """The rows with no missing value in the named `plain` columns or in the `others`.

    An infinite value in one of those rows is refused. `unnamed` counts further columns, for which
    one of the others stands.
    """
    width = len(names) + len(others) + unnamed
    if np.isfinite(plain).all():  # spares two more passes
        plain = plain[:, :0]
        names = []
    gaps = _gaps(plain, names, others)
    rows: Kept = slice(None)
    if gaps:
        lost = np.asarray(np.any(list(gaps.values()), axis=0))
        _check_loss(gaps, lost, np.isnan(response), width, missing)
        rows = ~lost
    refuse_infinite(plain, names, others, rows)
    return rows


def _gaps(plain: Floats, names: list[str], others: Mapping[Node, Variable]) -> dict[str, Mask]:
    """The rows without a value, by name. A column may have the name of an option."""
    found = [(node.text, is_missing(value)) for node, value in others.items()]
    holes = np.isnan(plain)
    if holes.any():
        found += [(names[column], holes[:, column]) for column in np.flatnonzero(holes.any(axis=0))]
    gaps: dict[str, Mask] = {}
    for name, gap in found:
        gaps[name] = gaps[name] | gap if name in gaps else gap
    return {name: gap for name, gap in gaps.items() if gap.any()}


def _check_loss(
    gaps: dict[str, Mask], lost: Mask, awaited: Mask, width: int, missing: Missing
) -> None:
    """Refuse to drop the `lost` rows, or warn of it, or let it pass.

    The `awaited` lack a response, so no fewer columns would keep them.
    """
    n = len(lost)
    counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
    for name, count in counts.items():
        if count == n:
            raise DataError(f"{name!r} has no values at all. Leave it out, as in 'y ~ . - x'.")
    problem = f"{lost.sum()} of {n} rows have a missing value, in {_listed(counts)}."
    if lost.all():
        raise DataError(f"{problem} Fill them, or leave those columns out.")
    if missing == "raise":
        raise DataError(f"{problem} Fill them, or leave those columns out, or pass missing='drop'.")
    if lost.mean() > _LARGE_LOSS or (width > min(n, _MANY_COLUMNS) and (lost & ~awaited).any()):
        _warn(f"{problem} They are dropped; leave those columns out to keep them.", DataWarning)


def _listed(counts: Counter[str]) -> str:
    entries = [f"{name!r} ({count})" for name, count in counts.most_common()]
    return checks.first_few(entries, _NAMES_SHOWN)


def column_of(value: object, option: str, frame: Frame) -> Column:
    """The column that an option names or gives."""
    if not isinstance(value, str):
        return per_row(value, option, frame)
    is_known = value in frame or value in frame.index.names
    if not is_known and _OPERATORS.intersection(value):
        raise DataError(f"`{option}` takes a column's name, not {value!r}; add that as a column.")
    return frame.column_or_level(value)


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
    return value if isinstance(value, list | tuple) else ()


def read_clusters(cluster: object, frame: Frame) -> dict[str, Factor]:
    """Each way of clustering, under its name."""
    listed = _listed_options(cluster)
    are_too_many = _MOST_WAYS < len(listed) != len(frame)
    if are_too_many and all(isinstance(way, str) and way in frame for way in listed):
        raise DataError(f"`cluster` takes one or two columns, not {len(listed)}; choose two.")
    ways = cluster_ways(cluster)
    found = {}
    for place, way in enumerate(ways, 1):
        name = "cluster" if len(ways) == 1 else f"cluster {place}"
        if isinstance(way, str):
            name = way
        found[name] = as_groups(column_of(way, "cluster", frame), name)
    return found


def named_columns(options: Mapping[str, object], is_formula: bool) -> list[str]:
    """The columns that options keep out of the dot. In X, the one to split by stays a predictor."""
    values = [value for option, value in options.items() if is_formula or option != "by"]
    values += cluster_ways(options.get("cluster"))
    return [value for value in values if isinstance(value, str)]


def read_options(spec: Specification, options: Mapping[str, object]) -> EstimationSample:
    """All rows of the data, with the columns that the options name or give."""
    numbers: dict[str, Floats] = {}
    for option, value in options.items():
        if value is not None and option not in ("cluster", "strata"):
            name = value if isinstance(value, str) else option
            numbers[option] = as_numbers(column_of(value, option, spec.frame), name)
    return EstimationSample(
        frame=spec.frame,
        positions=np.arange(len(spec.frame)),
        response=spec.given,
        options=numbers,
        clusters=read_clusters(options.get("cluster"), spec.frame),
        strata=_read_strata(options.get("strata"), spec.frame),
    )


def _read_strata(strata: object, frame: Frame) -> dict[str, Factor]:
    if strata is None:
        return {}
    name = strata if isinstance(strata, str) else "strata"
    return {name: as_groups(column_of(strata, "strata", frame), name)}


def with_replicates(design: Design, replicates: object, scale: object) -> Design:
    """With the options `replicates` and `replicate_scale`, if they are given."""
    if replicates is None:
        checks.unused("without `replicates`", replicate_scale=scale is not None)
        return design
    frame = Frame(design.data)
    columns = [column_of(own, "replicates", frame) for own in replicate_columns(replicates)]
    values = np.array([as_numbers(own, "replicates")[design.rows] for own in columns])
    read = read_replicates(values, design.own_weights, replicate_scales(scale, len(columns)))
    return replace(design, replicates=read, clusters=None)  # fixed effects imply some
