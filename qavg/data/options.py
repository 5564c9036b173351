"""The columns that options name or give, such as `weights` and `cluster`."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.data.design import Design
from qavg.data.sample import EstimationSample
from qavg.data.specify import Specification, per_row
from qavg.data.survey import read_replicates, replicate_columns, replicate_scales
from qavg.exceptions import DataError
from qavg.frames.columns import as_groups, as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Column, Factor

_OPERATORS = frozenset("()/*+^")  # these make an expression of what should be a column's name
_MOST_WAYS = 2  # of clustering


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
    listed = _listed(cluster)
    is_ways = 0 < len(listed) <= _MOST_WAYS and all(isinstance(way, Sized) for way in listed)
    return list(listed) if is_ways else [cluster]


def _listed(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else ()


def read_clusters(cluster: object, frame: Frame) -> dict[str, Factor]:
    """Each way of clustering, under its name."""
    listed = _listed(cluster)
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
