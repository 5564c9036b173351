"""Products of two-piece linear functions, and forward selection among them by least squares."""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import hot, kernel
from qavg.solver.jit.loops import add, copy, divide, dot

# A candidate adds nothing if less than this share of its squared length is its own. That keeps the
# regressions on the chosen ones well conditioned.
_OWN = 1e-7
_SAME_GAIN = 1e-6  # gains this close are equal but for rounding, and the earlier candidate wins


class Products(NamedTuple):
    """k products, each ``parent * max(slope * (x - knot), floor)``, kept within ``±limit``."""

    parent: Ints  # 0 for the constant, and j + 1 for the j-th product of the model
    column: Ints  # which holds x
    knot: Floats
    slope: Floats
    floor: Floats  # 0 for a hinge; far below that for a straight line
    limit: Floats


class CandidatePool(NamedTuple):
    """m candidates on n rows."""

    values: Floats  # (m, n)
    spanned: Floats  # (m,): of each one's squared length, what the model so far spans
    merit: Floats  # (m,): a factor on its gain; 0 bars it


class SelectedBasis(NamedTuple):
    """The model so far, on n rows, with room for more."""

    orthonormal: Floats  # (room, n)
    resid: Floats  # (n,)
    least_gain: float  # in squared error; a smaller one is rounding


@kernel
def multiply(Xt: Floats, products: Products, parents: Floats, values: Floats) -> None:
    """Fill the (k, n) `values`. They may be ``parents[1:]``, since a parent comes first."""
    for j in range(len(values)):
        x = Xt[products.column[j]]
        parent = parents[products.parent[j]]
        knot = products.knot[j]
        slope = products.slope[j]
        floor = products.floor[j]
        limit = products.limit[j]
        own = values[j]
        for i in range(len(own)):
            piece = slope * (x[i] - knot)
            value = parent[i] * (piece if piece > floor else floor)
            value = value if value < limit else limit
            own[i] = value if value > -limit else -limit


@hot
def _best(gain: Floats, seen: Floats, least: float) -> int:
    """The first of the largest gains among those `seen`, or else among all; -1 if there is none."""
    for must_be_seen in range(1, -1, -1):
        best = -1
        to_beat = least
        for j in range(len(gain)):
            if gain[j] > to_beat and seen[j] >= must_be_seen:
                best = j
                to_beat = gain[j] * (1 + _SAME_GAIN)
        if best >= 0:
            return best
    return -1


@kernel
def select_forward(
    pool: CandidatePool, span: SelectedBasis, size: int, seen: Floats, work: Floats, chosen: Ints
) -> int:
    """Add candidates to a model of `size` columns, each the one that most lowers the squared error.

    `seen` is (steps, m), with 1 for the candidates that a step looks at, and `work` is (3, m).
    Their places go into `chosen`. Returns how many were added, which is fewer if none gains.
    """
    values = pool.values
    length = work[0]
    pull = work[1]
    gain = work[2]
    for j in range(len(values)):
        length[j] = dot(values[j], values[j])
        pull[j] = dot(values[j], span.resid)

    for step in range(len(seen)):
        for j in range(len(values)):
            own = length[j] - pool.spanned[j]
            gain[j] = pool.merit[j] * pull[j] ** 2 / own if own > _OWN * length[j] else 0.0
        best = _best(gain, seen[step], span.least_gain)
        if best < 0:
            return step
        chosen[step] = best

        unit = span.orthonormal[size + step]
        copy(unit, values[best])
        for earlier in span.orthonormal[: size + step]:
            add(unit, earlier, -dot(unit, earlier))
        divide(unit, dot(unit, unit) ** 0.5)
        explained = dot(unit, span.resid)
        add(span.resid, unit, -explained)
        if step + 1 < len(seen):
            for j in range(len(values)):
                shared = dot(values[j], unit) if gain[j] > 0.0 else 0.0
                pool.spanned[j] += shared**2
                pull[j] -= shared * explained
    return len(seen)
