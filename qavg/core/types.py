"""The types of the public functions' arguments: users' data, and the options' values."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd


class ForeignTable(Protocol):
    """A table of polars or Arrow."""

    @property
    def columns(self) -> object: ...


class SupportsArray(Protocol):
    """What numpy takes as an array, such as a column of pandas, polars or Arrow."""

    def __array__(self) -> object: ...


class SparseMatrix(Protocol):
    """A sparse matrix or array of scipy."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def nnz(self) -> int: ...

    def toarray(self) -> object: ...


class RObject(Protocol):
    """A formula, a vector or a data frame of R, as rpy2 holds it."""

    @property
    def rclass(self) -> Sequence[str]: ...


class Splitter(Protocol):
    """A cross-validator of scikit-learn, such as `KFold`."""

    def split(self, X: Any, y: Any, /) -> Iterable[tuple[object, object]]: ...


# Data
Vector: TypeAlias = SupportsArray | Sequence[object] | ForeignTable | RObject
Table: TypeAlias = pd.DataFrame | Mapping[Any, object] | SparseMatrix | Vector
FormulaOrResponse: TypeAlias = str | Vector
Formulas: TypeAlias = Mapping[str, str | RObject]  # by the name of a method
NameOrValues: TypeAlias = str | Vector  # a column of the data, or a value for each row
Names: TypeAlias = str | Iterable[Hashable]
TimeKey: TypeAlias = str | Sequence[str] | Vector  # columns or index levels, or a value a row
Frequency: TypeAlias = str | float | pd.offsets.BaseOffset
Counts: TypeAlias = int | np.integer | Iterable[int | np.integer]

# Quantiles
Quantile: TypeAlias = float | np.floating
Quantiles: TypeAlias = Iterable[Quantile]

# Options of every model
Missing: TypeAlias = Literal["drop", "raise"]
Engine: TypeAlias = Literal["formulaic", "patsy"]
ShowProgress: TypeAlias = bool | Literal["auto"]

# Options of standard errors
ErrorKind: TypeAlias = Literal["auto", "nid", "iid", "ker", "rank", "boot", "cluster", "hac"]
BandwidthRule: TypeAlias = Literal["hall-sheather", "bofinger", "chamberlain"]
Kernel: TypeAlias = Literal[
    "epanechnikov", "epan2", "biweight", "cosine", "gaussian", "parzen", "rectangle", "triangle"
]
BootKind: TypeAlias = Literal["pairs", "wild", "exponential"]
ReplicateScale: TypeAlias = float | Iterable[float]
ReweightingKind: TypeAlias = Literal["pairs", "exponential"]

# Options of several methods
CrossValidation: TypeAlias = Literal["loo"] | int | Splitter | Iterable[Sequence[object]]
Models: TypeAlias = Literal["nested", "all"] | Sequence[str | RObject]
Order: TypeAlias = Literal["formula", "correlation"]
QuantileCriterion: TypeAlias = Literal["jma", "qric", "saic", "sbic", "cv", "aic", "bic"]
MeanCriterion: TypeAlias = Literal["amma", "mma", "saic", "sbic", "aic", "bic"]
Criterion: TypeAlias = QuantileCriterion | MeanCriterion
Penalty: TypeAlias = Literal["size", "predictors"]

# Options of one method each
Solver: TypeAlias = Literal["auto", "simplex", "br", "fn", "pfn"]
Effects: TypeAlias = Literal["quantile", "location-scale"]
NestedTest: TypeAlias = Literal["wald", "rank"]
SupNull: TypeAlias = Literal["zero", "constant"]
RankScore: TypeAlias = Literal["tau", "wilcoxon", "normal", "sign"]
Below: TypeAlias = Literal["errors", "intervals", "t", "p"]
Select: TypeAlias = Literal["best", "average"]
Screening: TypeAlias = Literal["qpcfr", "qpcs"]
Alpha: TypeAlias = float | Literal["ebic", "cv"]
Gamma: TypeAlias = float | Literal["estimate", "average"]
NewsModel: TypeAlias = Literal["asymmetric", "symmetric"]
RecursionErrors: TypeAlias = Literal["auto", "sandwich"]
Decay: TypeAlias = float | Literal["best", "average"]
Center: TypeAlias = Literal["fve", "aic", "bic"]
Smooth: TypeAlias = bool | Literal["auto"]
Bandwidths: TypeAlias = float | Sequence[float | None]

# Options of evaluations
LossKind: TypeAlias = Literal["quantile", "shortfall"]


class RunKeywords(TypedDict, total=False):
    """The keywords of every model and evaluation, for their overloads."""

    missing: Missing
    n_jobs: int | None
    progress: ShowProgress


class TimeKeywords(RunKeywords, total=False):
    """With those that say when the rows were observed."""

    time: TimeKey | None
    freq: Frequency | None


class UnitKeywords(TypedDict, total=False):
    """The one that says of which unit. `threshold` gives the name another meaning."""

    by: TimeKey | None


class SeriesKeywords(TimeKeywords, total=False):
    """Those of every model."""

    weights: NameOrValues | None
    freq_weights: NameOrValues | None
    half_life: float | None
    intercept: bool
    seed: int


class FormulaKeywords(SeriesKeywords, total=False):
    """Those of every model that has a formula."""

    engine: Engine


class ModelKeywords(FormulaKeywords, UnitKeywords):
    """Those of all such models but `threshold`."""
