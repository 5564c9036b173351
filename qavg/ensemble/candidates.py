"""The candidate models of an average, each a set of the design's terms.

`CandidateOptions.terms` lists them: a nested sequence, all subsets, or the user's formulas. Nested
models add terms in the formula's order, or by falling correlation with the response. `check_count`,
`require_candidate_memory` and `supported` guard against too many or too large candidates.
`AveragedModel` is how a fitted average reports one of its regressions, with its weight, and
`describe` names a candidate.

``len(design)`` is the number of rows, which sets the memory. `design.size` is the number of
observations, which limits the size of a model: `freq_weights` raise it, and `half_life` lowers it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.loss import gross_excess
from qavg.core.types import Models, Order
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform
from qavg.data.sparse_matrix import from_dense, non_zeros, side_by_side, weighted_std
from qavg.exceptions import ArgumentError, DataError, LimitError
from qavg.formula.scope import text_of
from qavg.solver.sparse.projection import SparseLeastSquares

_MAX_SUBSETS = 2_000_000
_MAX_PREDICTIONS = 100_000_000  # candidates times rows, where all are held at once
_PREDICTION_COPIES = 5  # the predictions, their residuals, and the weights' working copies
_COEFFICIENT_COPIES = 2  # in batches, and joined
_LABEL_BYTES = 500  # bytes for a candidate's terms, its name and its row in the table
_TERM_BYTES = 100  # bytes for one term of one candidate, in its lists, its set and its name
_LONGEST_COUNT = 10**20  # a message gives a larger count as a power of ten
_CORRELATION_DIGITS = 12  # correlations that agree to so many digits keep the formula's order
_RCOND = 1e-9  # singular values of a term's columns below this share of the largest are rounding

Terms = tuple[int, ...]  # one candidate: positions in `Design.terms`


class AveragedModel(NamedTuple):
    """One regression in an average."""

    weight: float
    terms: list[int]  # positions in `Design.terms`


def check_count(count: int, remedy: str, rows: int = 0) -> None:
    """Refuse too many candidates before any is listed.

    `rows` is the number of predictions that are held for each candidate, if any are.
    """
    limit = min(_MAX_SUBSETS, _MAX_PREDICTIONS // max(rows, 1))
    if count > limit:
        shown = f"{count:,}" if count < _LONGEST_COUNT else f"over 1e{int(math.log10(count))}"
        raise LimitError(f"That is {shown} candidate models, and the limit is {limit:,}. {remedy}")


def require_candidate_memory(count: int, design: Design, remedy: str, regimes: int = 1) -> None:
    """Refuse candidates whose coefficients and predictions cannot all be held at once.

    `regimes` is the number of sets of coefficients in a candidate: 2 for a threshold model, which
    has one on each side of its threshold.
    """
    each = _PREDICTION_COPIES * len(design) + _COEFFICIENT_COPIES * regimes * design.width
    limits.require_memory(
        count * (each * limits.FLOAT + _LABEL_BYTES),
        f"{count:,} candidates on {len(design):,} rows and {design.width:,} columns",
        remedy,
    )


@dataclass(frozen=True, kw_only=True)
class CandidateOptions:
    """The options `models`, `order` and `keep`."""

    models: Models = "nested"
    order: Order = "formula"
    keep: Sequence[str] = ()

    def __post_init__(self) -> None:
        checks.choice("order", self.order, ("formula", "correlation"))
        is_named = isinstance(self.models, str) and self.models in ("nested", "all")
        is_listed = isinstance(self.models, list | tuple) and self.models and all(self.formulas)
        if not is_named and not is_listed:
            raise ArgumentError(
                f"models must be 'nested', 'all' or a list of formulas, not {self.models!r}."
            )
        if self.models != "nested":
            checks.refuse_unused("unless models='nested'", order=self.order != "formula")

    @property
    def formulas(self) -> list[str]:
        """The formulas that `models` lists; none for "nested" or "all"."""
        if isinstance(self.models, str):
            return []
        return [text_of(model) or "" for model in self.models]

    def terms(self, design: Design) -> list[Terms]:
        """Each candidate's terms, in the order in which they enter."""
        kept = design.find_terms("keep", self.keep)
        free = sorted(set(range(len(design.terms))) - set(kept))
        if self.formulas:
            # `design.candidates` has the terms of each of those formulas.
            subsets = [[term for term in terms if term not in kept] for terms in design.candidates]
        elif self.models == "all":
            subsets = _all_subsets(design, free)
        else:
            subsets = _nested(design, free, self.order)
        distinct = {frozenset(terms): (*kept, *terms) for terms in subsets}
        if len(distinct) < len(subsets):
            raise ArgumentError("Two formulas in `models` are the same model; list each once.")
        return [terms for terms in distinct.values() if terms or design.intercept]


def _all_subsets(design: Design, free: list[int]) -> list[list[int]]:
    """Every subset of the `free` terms, by rising size."""
    check_count(2 ** len(free), "Use models='nested', fewer terms, or csa.", len(design))
    return [list(subset) for k in range(len(free) + 1) for subset in combinations(free, k)]


def _nested(design: Design, free: list[int], order: Order) -> list[list[int]]:
    """The first 0, 1, 2, ... of the `free` terms, with no more terms than observations."""
    if order == "correlation":
        r_squared = _correlations(design).round(_CORRELATION_DIGITS)
        free = sorted(free, key=lambda term: -r_squared[term])
    count = min(len(free), round(design.size)) + 1
    limits.require_memory(
        count**2 / 2 * _TERM_BYTES, f"{count:,} nested candidates", "Use fewer terms, or screen."
    )
    return [free[:k] for k in range(count)]


def supported(design: Design, sets: list[Terms], rows: int, required: bool = False) -> list[Terms]:
    """The candidates with no more columns than `rows`.

    Raises if there is none, or if all are `required` and one is too large.
    """
    widths = [len(design.columns(terms)) for terms in sets]
    needed = max(widths) if required else min(widths)
    if needed > rows:
        raise DataError(
            f"A candidate has {needed} columns, but only {rows} rows are left to fit it on. "
            "Use more rows, or smaller candidates."
        )
    return [terms for terms, width in zip(sets, widths, strict=True) if width <= rows]


def describe(design: Design, terms: Terms) -> str:
    """A candidate as the right side of a formula."""
    return " + ".join(design.terms[t].name for t in terms) or "1"


def _correlations(design: Design) -> Floats:
    """Each term's squared multiple correlation with y, up to a common factor."""
    # Pull gross outliers of y in towards the median, so that they do not decide the order.
    # `gross_excess` is the part of each that lies beyond a fence, and 0 for other rows.
    excess = gross_excess(design.y - np.median(design.y))
    if excess.any():
        design = replace(design, response=design.response - excess)
    if non_zeros(design.matrix) is not None:
        return _sparse_correlations(design)
    weights = design.weights
    root = np.sqrt(weights)
    y = (design.y - np.average(design.y, weights=weights)) * root
    y /= np.linalg.norm(y) or 1.0
    X = design.matrix.dense()
    X = X - X[0]  # so that a constant column is exactly zero
    X = (X - np.average(X, axis=0, weights=weights)) * root[:, None]
    X /= np.maximum(np.linalg.norm(X, axis=0), LEAST_POSITIVE)
    blocks = (X[:, term.columns] for term in design.terms)
    return np.array([y @ Z @ np.linalg.lstsq(Z, y, rcond=_RCOND)[0] for Z in blocks])


def _sparse_correlations(design: Design) -> Floats:
    """As `_correlations`; with fixed effects, the share that a term explains of what they leave."""
    values = non_zeros(design.matrix)
    assert values is not None
    weights = design.weights / design.weights.sum()
    y = design.y - weights @ design.y
    if design.effects is not None:
        y = WithinTransform(design).resid(y)
    y /= np.sqrt(weights @ y**2) or 1.0
    std = weighted_std(values, weights)
    by_column = ((values.T @ (weights * y)) / np.where(std > 0, std, np.inf)) ** 2
    r_squared = by_column[[term.columns.start for term in design.terms]]
    ones = from_dense(np.ones((len(y), 1)))
    for place, term in enumerate(design.terms):
        if design.effects is not None or len(term.columns) > 1:
            X = values[:, design.columns([place])]
            columns = SparseLeastSquares(X if design.intercept else side_by_side([ones, X]))
            r_squared[place] = 1 - weights @ columns.weighted(weights).resid(y) ** 2
    return np.asarray(r_squared)
