"""What inference starts from, and what it gives."""

from dataclasses import dataclass, field
from typing import NamedTuple, cast, get_args

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.deferred import linalg
from qavg.core.lazy import lazy
from qavg.core.loss import effective_rows
from qavg.core.types import BandwidthRule, BootKind, ErrorKind, Kernel
from qavg.data.design import Design
from qavg.data.groups import Groups
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError, InferenceError
from qavg.inference.groups import has_small_groups
from qavg.solver.simplex import Solution
from qavg.solver.sparse.projection import Columns

KINDS: tuple[ErrorKind, ...] = get_args(ErrorKind)
_BANDWIDTH_RULES: tuple[BandwidthRule, ...] = get_args(BandwidthRule)
_BOOT_KINDS: tuple[BootKind, ...] = get_args(BootKind)
_KERNELS: tuple[Kernel, ...] = get_args(Kernel)
DEFAULT_DRAWS = 200  # as in quantreg's boot.rq
_FEWEST_DRAWS = 10  # the spread of fewer is mostly noise
_FEW_CELLS = 2_000_000  # so many sparse columns are made dense, for the surer QR decomposition
_QR_COPIES = 3  # of X: weighted, as LAPACK takes it, and Q


class _Default(str):
    """Tells the default of `se` from the same word given by the user."""


# Equal to "nid", but another object: `se is DEFAULT_KIND` holds only if the user left `se` out.
DEFAULT_KIND = cast(ErrorKind, _Default("nid"))


@dataclass(frozen=True)
class Request:
    """A kind of standard error, with its options."""

    kind: ErrorKind = "nid"
    bandwidth: BandwidthRule = "hall-sheather"
    kernel: Kernel | None = None
    boot: BootKind = "pairs"
    draws: int = DEFAULT_DRAWS
    lags: int | None = None
    clusters: Groups | None = field(default=None, repr=False)
    is_default: bool = field(default=False, repr=False)  # whether qavg chose the kind

    def __post_init__(self) -> None:
        kind = checks.choice("se", self.kind, KINDS)
        checks.choice("bandwidth", self.bandwidth, _BANDWIDTH_RULES)
        checks.choice("boot", self.boot, _BOOT_KINDS)
        checks.repeats("draws", self.draws, least=_FEWEST_DRAWS)
        checks.optional_count("lags", self.lags, least=0)
        checks.unused(
            f"with se={kind!r}",
            bandwidth=self.bandwidth != "hall-sheather" and kind in ("rank", "boot"),
            boot=self.boot != "pairs" and kind != "boot",
            draws=self.draws != DEFAULT_DRAWS and kind != "boot",
            lags=self.lags is not None and kind != "hac",
        )
        self._check_kernel()
        self._check_clusters()

    def groups_like(self, other: "Request") -> bool:
        """Whether both put the same rows together, under whatever labels."""
        if self.clusters is None or other.clusters is None:
            return self.clusters is other.clusters
        return self.clusters.is_like(other.clusters)

    def _check_kernel(self) -> None:
        if self.kernel is None:
            return
        checks.choice("kernel", self.kernel, _KERNELS)
        if self.is_default or self.kind not in ("iid", "ker"):
            raise ArgumentError("`kernel` goes with se='iid' or se='ker'; set one of those.")

    def _check_clusters(self) -> None:
        if self.clusters is None:
            if self.kind == "cluster":
                raise ArgumentError("se='cluster' needs the groups, as in cluster='firm'.")
        elif self.kind not in ("cluster", "boot") or self.boot == "wild":
            raise ArgumentError(
                "`cluster` goes with se='cluster', or with se='boot' and boot='pairs' or "
                "'exponential'; set one of those."
            )
        elif self.kind == "boot" and len(self.clusters) > 1:
            raise ArgumentError(
                "A bootstrap resamples one way of clustering, not two. Use se='cluster' for both, "
                "or give one column as `cluster`."
            )
        elif min(self.clusters.counts) == 1:
            raise InferenceError(
                "All rows are in one cluster, so variation between clusters cannot be measured. "
                "Use se='nid', se='hac' for one time series, or se='ker' with fixed effects."
            )


def default_kind(design: Design) -> ErrorKind:
    if design.clusters is not None:
        return "cluster"
    is_plain = design.effects is None and not design.smooths and not has_small_groups(design)
    return "nid" if is_plain else "ker"


class Orthonormal(NamedTuple):
    """The QR decomposition of a problem's weighted rows."""

    Q: Floats  # (n, p)
    inverse: Floats  # (p, p), of R


def orthonormal(X: Floats, weights: Floats) -> Orthonormal:
    limits.require_memory(
        _QR_COPIES * X.nbytes, "Standard errors of this fit", "Use fewer rows or columns."
    )
    Q, R = np.linalg.qr(X * weights[:, None])
    return Orthonormal(Q, linalg.solve_triangular(R, np.eye(len(R))))


@dataclass(frozen=True)
class Problem:
    """A solved regression on its independent columns."""

    matrix: Matrix  # (n, p)
    y: Floats
    weights: Floats
    tau: float
    solution: Solution
    fading: Floats | None = None  # the part of the weights that `half_life` gives

    @lazy
    def X(self) -> Floats:
        return self.matrix.dense()

    @lazy
    def columns(self) -> Columns | None:
        """The sparse columns, if there are too many to make dense."""
        values = non_zeros(self.matrix)
        n, p = self.matrix.shape
        return None if values is None or n * p <= _FEW_CELLS else Columns(values)

    @property
    def coef(self) -> Floats:
        return self.solution.kept_coef

    @property
    def weighted_resid(self) -> Floats:
        return self.solution.resid * self.own_weights

    @property
    def own_weights(self) -> Floats:
        """Without the fading, which says nothing of a row's scale."""
        return self.weights if self.fading is None else self.weights / self.fading

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return len(self.y) if self.fading is None else effective_rows(self.fading)

    def for_hessian(self, density: Floats) -> Floats:
        """From the density of each `weighted_resid`, that of its residual times its full weight."""
        return density if self.fading is None else density / self.fading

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
        """The mirrored problem breaks ties the opposite way."""
        mirrored = self.refit(y=-self.y, tau=1 - self.tau)
        return not mirrored.resid[self.solution.basis].any()

    def orthonormal(self) -> Orthonormal:
        return orthonormal(self.X, self.weights)
