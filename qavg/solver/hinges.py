"""Kernels for `qavg.methods.hinges`: products of hinge functions, and selection among them.

A hinge is ``max(slope * (x - knot), 0)``. `multiply` evaluates products of hinges. `select_forward`
adds candidate columns to a least squares fit one at a time, and keeps the chosen ones orthonormal
by Gram-Schmidt, so that each candidate's gain costs one inner product per step.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import hot, kernel
from qavg.solver.jit.loops import add, copy, divide, dot

# A candidate adds nothing if less than this share of its squared norm is orthogonal to the model.
# That keeps the regressions on the chosen columns well conditioned.
_MIN_SHARE = 1e-7
_SAME_GAIN = 1e-6  # gains this close are equal but for rounding, and the earlier candidate wins


class Products(NamedTuple):
    """k products, each ``parent * max(slope * (x - knot), floor)``, clipped to ``±limit``.

    Every field is (k,). The fields are part of the format of saved models.
    """

    parent: Ints  # 0 for the constant, and j + 1 for the j-th product of the model
    column: Ints  # the column of X that holds x
    knot: Floats
    slope: Floats
    floor: Floats  # 0 for a hinge; far below that for a straight line
    limit: Floats


class CandidatePool(NamedTuple):
    """m candidate columns on n rows."""

    values: Floats  # (m, n)
    spanned: Floats  # (m,): the squared norm of each candidate's projection on the model so far
    merit: Floats  # (m,): a factor on each candidate's gain; 0 excludes the candidate


class SelectedBasis(NamedTuple):
    """The least squares fit on the columns chosen so far, on n rows."""

    orthonormal: Floats  # (capacity, n): its first rows are an orthonormal basis of those columns
    resid: Floats  # (n,)
    least_gain: float  # a smaller fall in the sum of squared residuals is rounding error


@kernel
def multiply(Xt: Floats, products: Products, parents: Floats, values: Floats) -> None:
    """Evaluate k products on the (p, n) `Xt`, into the (k, n) `values`.

    `parents` has a row of n values for each `Products.parent`. `values` may be ``parents[1:]``,
    since a parent comes before its children.
    """
    for j in range(len(values)):
        x = Xt[products.column[j]]
        parent = parents[products.parent[j]]
        knot = products.knot[j]
        slope = products.slope[j]
        floor = products.floor[j]
        limit = products.limit[j]
        out = values[j]
        for i in range(len(out)):
            linear = slope * (x[i] - knot)
            value = parent[i] * (linear if linear > floor else floor)
            value = value if value < limit else limit
            out[i] = value if value > -limit else -limit


@kernel
def select_forward(
    pool: CandidatePool,
    basis: SelectedBasis,
    size: int,
    eligible: Floats,
    work: Floats,
    chosen: Ints,
) -> int:
    """Extend a model of `size` columns by forward selection; return how many columns were added.

    Each step adds the candidate x with the largest gain, ``merit * (x' resid)**2 / |z|**2``, where
    z is the part of x that is orthogonal to the model. It stops early if no candidate gains.

    `eligible` is (steps, m), with 1 for the candidates that each step prefers, and `work` is (3, m)
    scratch space. The (steps,) `chosen` gets the indices of the added candidates. `basis` and
    `pool.spanned` are updated in place.
    """
    values = pool.values
    norm2 = work[0]  # x' x
    cross = work[1]  # x' resid
    gain = work[2]
    for j in range(len(values)):
        norm2[j] = dot(values[j], values[j])
        cross[j] = dot(values[j], basis.resid)

    for step in range(len(eligible)):
        for j in range(len(values)):
            free = norm2[j] - pool.spanned[j]  # z' z
            gain[j] = pool.merit[j] * cross[j] ** 2 / free if free > _MIN_SHARE * norm2[j] else 0.0
        best = _best_candidate(gain, eligible[step], basis.least_gain)
        if best < 0:
            return step
        chosen[step] = best

        unit = basis.orthonormal[size + step]
        copy(unit, values[best])
        for earlier in basis.orthonormal[: size + step]:
            add(unit, earlier, -dot(unit, earlier))
        divide(unit, dot(unit, unit) ** 0.5)
        explained = dot(unit, basis.resid)
        add(basis.resid, unit, -explained)
        if step + 1 < len(eligible):
            for j in range(len(values)):
                overlap = dot(values[j], unit) if gain[j] > 0.0 else 0.0
                pool.spanned[j] += overlap**2
                cross[j] -= overlap * explained
    return len(eligible)


@hot
def _best_candidate(gain: Floats, eligible: Floats, least: float) -> int:
    """The index of the largest of the (m,) gains above `least`; -1 if there is none.

    Candidates that are not `eligible` are considered only if no eligible one qualifies.
    """
    for required in range(1, -1, -1):
        best = -1
        to_beat = least
        for j in range(len(gain)):
            if gain[j] > to_beat and eligible[j] >= required:
                best = j
                to_beat = gain[j] * (1 + _SAME_GAIN)
        if best >= 0:
            return best
    return -1
