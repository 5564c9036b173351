"""The inputs of every covariance estimator: the user's options, and a solved regression.

`CovarianceOptions` holds and checks the options of `rq` that concern standard errors.
`SolvedRegression` holds the arrays and the solution, and refits them with changes. The estimators
work in the orthonormal coordinates of a `WeightedQR`, unless the columns are many and sparse.

The regression is of y on the (n, p) X. `rq` documents the kinds of standard error and the options,
`qavg.methods.rq.automatic` the choices of se="auto", and `forgetting` the age weights of
`half_life`. A solution's `basis` lists the rows that its fit passes through.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, get_args

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import linalg
from qavg.core.loss import effective_sample_size
from qavg.core.types import BandwidthRule, BootKind, ErrorKind, Kernel
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError, InferenceError
from qavg.solver.simplex.solve import Solution
from qavg.solver.sparse.projection import SparseLeastSquares

KINDS: tuple[ErrorKind, ...] = get_args(ErrorKind)
_BANDWIDTH_RULES: tuple[BandwidthRule, ...] = get_args(BandwidthRule)
_BOOT_KINDS: tuple[BootKind, ...] = get_args(BootKind)
_KERNELS: tuple[Kernel, ...] = get_args(Kernel)
GROUPED_KINDS = ("auto", "cluster", "boot")  # these follow clusters and strata
RESAMPLED_KINDS = ("auto", "boot")  # these can use a survey's replicate weights
_AUTO_WEIGHTS = ("auto", "exponential")  # (se, boot): se="auto" takes this `boot` too
DEFAULT_DRAWS = 200  # as in quantreg's boot.rq
FEWEST_DRAWS = 10  # the spread of fewer is mostly noise
_FEW_CELLS = 2_000_000  # sparse columns of up to so many cells are made dense, for a stabler QR
_QR_COPIES = 3  # copies of X in a QR decomposition: the weighted one, LAPACK's, and Q


@dataclass(frozen=True)
class CovarianceOptions:
    """The options of `rq` for standard errors. `kind` is its `se`, and `clusters` its `cluster`.

    A combination in which an option would have no effect is refused.
    """

    kind: ErrorKind = "auto"
    bandwidth: BandwidthRule = "hall-sheather"
    kernel: Kernel | None = None
    boot: BootKind = "pairs"
    draws: int = DEFAULT_DRAWS
    lags: int | None = None
    clusters: Groups | None = field(default=None, repr=False)
    strata: Groups | None = field(default=None, repr=False)
    # The last three fields fix choices of se="auto" in advance, as when the fits at several
    # quantiles must all choose alike. `resamples` forces the bootstrap if True, and a sandwich if
    # False.
    resamples: bool | None = None
    sandwich_reason: str = ""  # for the summary: why the model rules out the bootstrap, if it does
    by_date_too: bool = False  # whether a panel is clustered by its dates as well as its units

    def __post_init__(self) -> None:
        kind = checks.choice("se", self.kind, KINDS)
        checks.choice("bandwidth", self.bandwidth, _BANDWIDTH_RULES)
        checks.choice("boot", self.boot, _BOOT_KINDS)
        checks.repeats("draws", self.draws, least=FEWEST_DRAWS)
        checks.optional_count("lags", self.lags, least=0)
        checks.refuse_unused(
            f"with se={kind!r}",
            bandwidth=self.sets_density and kind in ("rank", "boot"),
            boot=self.boot != "pairs" and kind != "boot" and (kind, self.boot) != _AUTO_WEIGHTS,
            draws=self.draws != DEFAULT_DRAWS and kind not in RESAMPLED_KINDS,
            lags=self.lags is not None and kind not in ("auto", "boot", "hac"),
        )
        checks.refuse_unused("with a bootstrap", bandwidth=self.sets_density and self.sets_draws)
        checks.refuse_unused("with boot='wild'", lags=self.lags is not None and self.boot == "wild")
        self._check_kernel()
        self._check_clusters()

    @property
    def sets_density(self) -> bool:
        """Whether the user set `bandwidth`, which only a sandwich can use."""
        return self.bandwidth != "hall-sheather"

    @property
    def sets_draws(self) -> bool:
        """Whether the user set `boot` or `draws`, which only a bootstrap can use."""
        return self.boot != "pairs" or self.draws != DEFAULT_DRAWS

    @property
    def block(self) -> int | None:
        """The length of the bootstrap's blocks of dates, if `lags` sets it."""
        return None if self.lags is None else self.lags + 1

    def on(self, design: Design) -> "CovarianceOptions":
        """The same options, with the design's clusters and strata."""
        return replace(self, clusters=design.clusters, strata=design.strata)

    def groups_like(self, other: "CovarianceOptions") -> bool:
        """Whether both have the same clusters and strata, whatever their labels."""
        pairs = [(self.clusters, other.clusters), (self.strata, other.strata)]
        return all(
            ours.is_like(theirs) if ours and theirs else ours is theirs for ours, theirs in pairs
        )

    def _check_kernel(self) -> None:
        if self.kernel is None:
            return
        checks.choice("kernel", self.kernel, _KERNELS)
        if self.kind not in ("iid", "ker"):
            raise ArgumentError("`kernel` goes with se='iid' or se='ker'; set one of those.")

    def _check_clusters(self) -> None:
        if self.clusters is None and self.strata is None:
            if self.kind == "cluster":
                raise ArgumentError("se='cluster' needs the groups, as in cluster='firm'.")
            return
        if self.kind not in GROUPED_KINDS or self.boot == "wild":
            raise ArgumentError(
                "`cluster` and `strata` go with se='auto' or 'cluster', or with se='boot' and "
                "boot='pairs' or 'exponential'; set one of those."
            )
        checks.refuse_unused("with clusters or strata", lags=self.lags is not None)
        checks.refuse_unused("with `strata`", boot=self.strata is not None and self.boot != "pairs")
        if self.clusters is None:
            return
        if (self.kind == "boot" or self.sets_draws) and len(self.clusters) > 1:
            raise ArgumentError(
                "A bootstrap resamples one way of clustering, not two. Use se='cluster' for both, "
                "or give one column as `cluster`."
            )
        if min(self.clusters.counts) == 1:
            raise InferenceError(
                "All rows are in one cluster, so variation between clusters cannot be measured. "
                "Use se='nid', se='hac' for one time series, or se='ker' with fixed effects."
            )


class WeightedQR(NamedTuple):
    """The decomposition ``diag(weights) X = Q R``."""

    Q: Floats  # (n, p)
    inverse: Floats  # (p, p): the inverse of R


def weighted_qr(X: Floats, weights: Floats) -> WeightedQR:
    """The QR decomposition of the (n, p) X, with each row times its weight."""
    limits.require_memory(
        _QR_COPIES * X.nbytes, "Standard errors of this fit", "Use fewer rows or columns."
    )
    Q, R = np.linalg.qr(X * weights[:, None])
    return WeightedQR(Q, linalg.solve_triangular(R, np.eye(len(R))))


def require_residuals(resid: Floats) -> None:
    """Raise an `InferenceError` if all residuals are 0."""
    if not resid.any():
        raise InferenceError(
            "The fit is exact: every residual is 0, so there are no standard errors of any kind."
        )


def stays_sparse(matrix: Matrix) -> bool:
    """Whether the matrix is sparse, and too large to be made dense for its standard errors."""
    n, p = matrix.shape
    return non_zeros(matrix) is not None and n * p > _FEW_CELLS


@dataclass(frozen=True)
class SolvedRegression:
    """A quantile regression on p independent columns, with its solution."""

    matrix: Matrix  # (n, p)
    y: Floats  # (n,)
    weights: Floats  # (n,): the user's weights times any `age_weights`
    tau: float
    solution: Solution
    age_weights: Floats | None = None  # (n,): the discount that `half_life` gives old rows
    decomposition: WeightedQR | None = None  # if it is known already

    @lazy
    def X(self) -> Floats:
        return self.matrix.dense()

    @lazy
    def sparse_columns(self) -> SparseLeastSquares | None:
        """The columns prepared for least squares, if `stays_sparse`; otherwise None."""
        values = non_zeros(self.matrix)
        if values is None or not stays_sparse(self.matrix):
            return None
        return SparseLeastSquares(values)

    @property
    def coef(self) -> Floats:
        return self.solution.kept_coef

    @property
    def weighted_resid(self) -> Floats:
        """Each residual times its entry in `own_weights`, as in R's quantreg."""
        return self.solution.resid * self.own_weights

    @property
    def own_weights(self) -> Floats:
        """The weights without the discount for age, which says nothing of a row's scale."""
        return self.weights if self.age_weights is None else self.weights / self.age_weights

    @property
    def effective_rows(self) -> float:
        """The number of rows; with `half_life`, Kish's effective number."""
        return len(self.y) if self.age_weights is None else effective_sample_size(self.age_weights)

    def for_hessian(self, density: Floats) -> Floats:
        """Convert (n,) densities of `weighted_resid` to those of the residuals times `weights`."""
        return density if self.age_weights is None else density / self.age_weights

    def of_weighted(self, density: Floats) -> Floats:
        """Convert (n,) densities of the residuals to those of `weighted_resid`."""
        return density / self.own_weights

    def refit(
        self, *, y: Floats | None = None, tau: float | None = None, weights: Floats | None = None
    ) -> Solution:
        """The solution with the given parts changed, starting from this one's basis."""
        return self.matrix.fit(
            self.y if y is None else y,
            self.tau if tau is None else tau,
            self.weights if weights is None else weights,
            self.solution.basis,
        )

    def is_unique(self) -> bool:
        """Whether no other coefficients have the same loss.

        The fit of -y at 1 - tau has the same minimisers, up to sign, but breaks ties the opposite
        way. So the solution is unique if that fit passes through the same rows.
        """
        mirrored = self.refit(y=-self.y, tau=1 - self.tau)
        return not mirrored.resid[self.solution.basis].any()

    def orthonormal(self) -> WeightedQR:
        return self.decomposition or weighted_qr(self.X, self.weights)
