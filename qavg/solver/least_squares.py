"""Least squares kernels: a sweep over thresholds, and partial correlations for screening.

`sweep` gives the regressions on a growing number of rows, for threshold models of the mean.
`project` gives the projections from which screening computes partial correlations.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import kernel
from qavg.solver.jit.loops import add, copy, divide, dot, filled

# A column adds nothing if less than this share of its norm is orthogonal to the earlier columns.
# That is about the square root of the machine precision, since least squares works with squares.
MIN_ORTHOGONAL_SHARE = 1e-8


@kernel
def sweep(rows: Floats, stops: Ints, coef: Floats, loss: Floats, rank: Ints) -> None:
    """Regress the last column of the (n, p + 1) `rows` on the others, for m numbers of rows.

    Regression j uses ``rows[:stops[j]]``, and `stops` must rise. Each row is taken into a
    triangular factor by Givens rotations, which is as accurate as a fresh QR decomposition.

    The (m, p) `coef` comes in as zeros and gets the coefficients; a dependent column keeps its 0.
    The (m,) `loss` and `rank` get the sums of squared residuals and the ranks.
    """
    p = rows.shape[1] - 1
    factor = filled(p * (p + 1), 0.0).reshape((p, p + 1))
    squared_length = filled(p, 0.0)
    row = np.empty(p + 1)
    squared_error = 0.0
    i = 0
    for m in range(len(stops)):
        while i < stops[m]:
            copy(row, rows[i])
            for j in range(p):
                squared_length[j] += rows[i, j] ** 2
                if (
                    factor[j, j] == 0.0
                    and row[j] ** 2 <= MIN_ORTHOGONAL_SHARE**2 * squared_length[j]
                ):
                    continue
                radius = (factor[j, j] ** 2 + row[j] ** 2) ** 0.5
                cos = factor[j, j] / radius
                sin = row[j] / radius
                for c in range(j, p + 1):
                    in_factor = factor[j, c]
                    in_row = row[c]
                    factor[j, c] = cos * in_factor + sin * in_row
                    row[c] = cos * in_row - sin * in_factor
            squared_error += row[p] ** 2
            i += 1
        loss[m] = squared_error
        rank[m] = 0
        for j in range(p - 1, -1, -1):  # back substitution
            if factor[j, j] != 0.0:
                coef[m, j] = (factor[j, p] - dot(coef[m], factor[j])) / factor[j, j]
                rank[m] += 1


@kernel
def project(
    Z: Floats, columns: Ints, edges: Ints, controls: Ints, scores: Floats, out: Floats, rank: Ints
) -> None:
    """For each of m sets of columns, project a score vector on the columns net of their controls.

    Z is (p, n): the columns, transposed, each with a norm of at most 1. Set j is
    ``columns[edges[j]:edges[j + 1]]``, of which the first ``controls[j]`` are partialled out by
    Gram-Schmidt. `scores` is (m, n), or (1, n) to serve every set. The (m,) `out` gets the
    projection's norm, with the sign of its first coordinate, and `rank` gets its dimension.
    """
    widest = 0
    for m in range(len(controls)):
        widest = max(widest, edges[m + 1] - edges[m])
    orthonormal = np.empty((widest, Z.shape[1]))
    for m in range(len(controls)):
        k = 0
        squared_length = 0.0
        sign = 1.0
        rank[m] = 0
        for position in range(edges[m + 1] - edges[m]):
            column = orthonormal[k]
            copy(column, Z[columns[edges[m] + position]])
            for j in range(k):
                add(column, orthonormal[j], -dot(column, orthonormal[j]))
            length = dot(column, column) ** 0.5
            if length <= MIN_ORTHOGONAL_SHARE:
                continue
            divide(column, length)
            k += 1
            if position >= controls[m]:
                coordinate = dot(column, scores[m % len(scores)])
                if rank[m] == 0:
                    sign = np.copysign(1.0, coordinate)
                squared_length += coordinate**2
                rank[m] += 1
        out[m] = sign * squared_length**0.5
