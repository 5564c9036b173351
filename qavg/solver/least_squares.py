"""Least squares kernels: a sweep over thresholds, and partial correlations for screening."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import kernel
from qavg.solver.vectors import add, copy, divide, dot, filled

_OWN = 1e-8  # a column adds nothing if less than this share of its length is its own


@kernel
def sweep(rows: Floats, stops: Ints, coef: Floats, loss: Floats, rank: Ints) -> None:
    """Regress the last column of `rows` on the others, over the rows before each stop.

    Each row is rotated into a triangular factor, which is as accurate as a fresh QR. `stops`
    must rise. A dependent column gets 0 in `coef`, which comes in as zeros.
    """
    p = rows.shape[1] - 1
    factor = filled(p * (p + 1), 0.0).reshape((p, p + 1))
    length, row, total, i = filled(p, 0.0), np.empty(p + 1), 0.0, 0
    for m in range(len(stops)):
        while i < stops[m]:
            copy(row, rows[i])
            for j in range(p):
                length[j] += rows[i, j] ** 2
                if factor[j, j] == 0.0 and row[j] ** 2 <= _OWN**2 * length[j]:
                    continue
                radius = (factor[j, j] ** 2 + row[j] ** 2) ** 0.5
                cos, sin = factor[j, j] / radius, row[j] / radius
                for c in range(j, p + 1):
                    old = factor[j, c]
                    factor[j, c], row[c] = cos * old + sin * row[c], cos * row[c] - sin * old
            total += row[p] ** 2
            i += 1
        loss[m], rank[m] = total, 0
        for j in range(p - 1, -1, -1):
            if factor[j, j] != 0.0:
                coef[m, j] = (factor[j, p] - dot(coef[m], factor[j])) / factor[j, j]
                rank[m] += 1


@kernel
def project(
    Z: Floats, columns: Ints, edges: Ints, given: Ints, scores: Floats, out: Floats, rank: Ints
) -> None:
    """For each set of Z's rows, project a score vector on what its last ones add to the rest.

    Set m is ``columns[edges[m]:edges[m + 1]]``, of which the first ``given[m]`` are partialled
    out. Z's rows have length at most 1. `out` gets the projection's length, with the sign of its
    first coordinate, and `rank` its dimension. A single row of `scores` serves every set.
    """
    most = 0
    for m in range(len(given)):
        most = max(most, edges[m + 1] - edges[m])
    unit = np.empty((most, Z.shape[1]))
    for m in range(len(given)):
        k, total, sign, rank[m] = 0, 0.0, 1.0, 0
        for place in range(edges[m + 1] - edges[m]):
            column = unit[k]
            copy(column, Z[columns[edges[m] + place]])
            for j in range(k):
                add(column, unit[j], -dot(column, unit[j]))
            length = dot(column, column) ** 0.5
            if length <= _OWN:
                continue
            divide(column, length)
            k += 1
            if place >= given[m]:
                coordinate = dot(column, scores[m % len(scores)])
                sign = sign if rank[m] else np.copysign(1.0, coordinate)
                total += coordinate**2
                rank[m] += 1
        out[m] = sign * total**0.5
