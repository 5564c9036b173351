"""Type aliases for the arguments of the public functions: users' data, and options' values.

Checks read an option's allowed values from its `Literal`, with `typing.get_args`. The protocols
describe objects of optional libraries without importing them. The `TypedDict` classes at the end
list the keywords that many functions share, so that their overloads need not repeat them.

The meaning of an option's values is in the docstring of the public function that takes it, such as
`rq`, `caviar` or `flqr`.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd


class ForeignTable(Protocol):
    """A table of polars or Arrow."""

    @property
    def columns(self) -> object: ...


class SupportsArray(Protocol):
    """Anything that numpy can convert to an array, such as a column of pandas, polars or Arrow."""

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
Formulas: TypeAlias = Mapping[str, str | RObject]  # a formula for each method, by the method's name
NameOrValues: TypeAlias = str | Vector  # a column of the data, or a value for each row
Names: TypeAlias = str | Iterable[Hashable]
TimeKey: TypeAlias = str | Sequence[str] | Vector  # columns or index levels, or a value per row
Frequency: TypeAlias = str | float | pd.offsets.BaseOffset
Season: TypeAlias = Literal["auto"] | float | Sequence[float] | None  # lengths, in periods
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
Order: TypeAlias = Literal["formula", "correlation"]  # in which predictors enter nested models
QuantileCriterion: TypeAlias = Literal["jma", "qric", "saic", "sbic", "cv", "aic", "bic"]
MeanCriterion: TypeAlias = Literal["amma", "mma", "saic", "sbic", "aic", "bic"]
Criterion: TypeAlias = QuantileCriterion | MeanCriterion
Penalty: TypeAlias = Literal["size", "predictors"]  # the extended BIC's form in lasso and screen

# Options of one method each
Solver: TypeAlias = Literal["auto", "simplex", "br", "fn", "pfn"]
Effects: TypeAlias = Literal["quantile", "location-scale"]  # how rq models fixed effects
NestedTest: TypeAlias = Literal["wald", "rank"]
SupNull: TypeAlias = Literal["zero", "constant"]
RankScore: TypeAlias = Literal["tau", "wilcoxon", "normal", "sign"]
Below: TypeAlias = Literal["errors", "intervals", "t", "p"]  # a table's line under each estimate
Select: TypeAlias = Literal["best", "average"]  # csa's treatment of the subset sizes
Target: TypeAlias = Literal["all", "treated"]  # whose distribution qte describes
Screening: TypeAlias = Literal["qpcfr", "qpcs"]
Alpha: TypeAlias = float | Literal["ebic", "cv"]  # lasso's penalty, or the rule that chooses it
Gamma: TypeAlias = float | Literal["estimate", "average"]  # the threshold, or how to find it
NewsModel: TypeAlias = Literal["asymmetric", "symmetric"]  # caviar's `model`
RecursionErrors: TypeAlias = Literal["auto", "sandwich"]  # caviar's `se`
Decay: TypeAlias = float | Literal["best", "average"]  # caviar's `decay`
Center: TypeAlias = Literal["fve", "aic", "bic"]  # flqr's `center`
Smooth: TypeAlias = bool | Literal["auto"]  # flqr's `smooth`
Bandwidths: TypeAlias = float | Sequence[float | None]  # flqr's `bandwidth`

# Options of evaluations
Combiner: TypeAlias = Literal["auto", "median", "mean", "stack"]  # combine's `method`
LossKind: TypeAlias = Literal["quantile", "scaled", "shortfall"]


class RunKeywords(TypedDict, total=False):
    """The keywords of every model and evaluation, for their overloads."""

    missing: Missing
    n_jobs: int | None
    progress: ShowProgress


class UnitKeywords(TypedDict, total=False):
    """The keyword that identifies a panel's units. In `threshold`, `by` means something else."""

    by: TimeKey | None


class SeriesKeywords(RunKeywords, total=False):
    """The keywords of every model."""

    time: TimeKey | None
    freq: Frequency | None
    weights: NameOrValues | None
    freq_weights: NameOrValues | None
    half_life: float | None
    intercept: bool
    seed: int


class FormulaKeywords(SeriesKeywords, total=False):
    """The keywords of every model that takes a formula."""

    engine: Engine


class ModelKeywords(FormulaKeywords, UnitKeywords):
    """The keywords of every model that takes a formula, except `threshold`."""


class EffectKeywords(RunKeywords, total=False):
    """The keywords of `uqr`, `qte` and `decompose`."""

    weights: NameOrValues | None
    freq_weights: NameOrValues | None
    cluster: NameOrValues | None
    strata: NameOrValues | None
    replicates: Names | Table | None
    replicate_scale: ReplicateScale | None
    draws: int
    time: TimeKey | None
    freq: Frequency | None
    engine: Engine
    seed: int
