"""Which sets of terms are candidates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.data.design import Design
from qavg.exceptions import ArgumentError, DataError, LimitError
from qavg.formula.scope import text_of

MAX_SUBSETS = 2_000_000
MAX_PREDICTIONS = 100_000_000  # candidates times rows, where all are held at once
_PREDICTION_COPIES = 5  # the predictions, their residuals, and the weights' working copies
_COEFFICIENT_COPIES = 2  # by piece, and joined
_LABEL = 500  # bytes for a candidate's terms, its name and its row in the table
_MEMBER = 100  # bytes for one term of one candidate, in its lists, its set and its name
_KEYS = 1 << 20  # random numbers drawn at a time
Terms = tuple[int, ...]


def check_count(count: int, remedy: str, rows: int = 0) -> None:
    """Refuse too many candidates before any is listed."""
    limit = min(MAX_SUBSETS, MAX_PREDICTIONS // max(rows, 1))
    if count > limit:
        shown = f"{count:,}" if count < 10**20 else f"over 1e{int(math.log10(count))}"
        raise LimitError(f"That is {shown} candidate models, and the limit is {limit:,}. {remedy}")


def require_room(count: int, design: Design, remedy: str, regimes: int = 1) -> None:
    """Refuse candidates whose coefficients and predictions cannot all be held at once."""
    each = _PREDICTION_COPIES * len(design) + _COEFFICIENT_COPIES * regimes * len(design.names)
    limits.require_memory(
        count * (each * limits.FLOAT + _LABEL),
        f"{count:,} candidates on {len(design):,} rows and {len(design.names):,} columns",
        remedy,
    )


def count_subsets(total: int, k: int, cap: float = math.inf) -> int:
    """The subsets of size k, or any number above `cap` if there are more: that is far quicker."""
    count = 1
    for taken in range(min(k, total - k)):
        count = count * (total - taken) // (taken + 1)
        if count > cap:
            break
    return count


def draw(total: int, k: int, most: int | None, random: np.random.Generator) -> Ints:
    """All subsets of size k, or `most` distinct ones drawn uniformly; a sorted row for each."""
    count = count_subsets(total, k, math.inf if most is None else 3 * most)
    if most is None or count <= 3 * most:
        listed = np.array(list(combinations(range(total), k))).reshape(count, k)
        return (
            listed
            if most is None or count <= most
            else listed[np.sort(random.permutation(count)[:most])]
        )
    drawn: dict[Terms, None] = {}
    while len(drawn) < most:
        keys = random.random((min(most - len(drawn), max(_KEYS // total, 1)), total))
        chosen = np.sort(np.argpartition(keys, k - 1)[:, :k])
        drawn |= dict.fromkeys(map(tuple, chosen.tolist()))
    return np.array(sorted(drawn))


@dataclass(frozen=True)
class CandidateSet:
    """The options `models`, `order` and `keep`."""

    models: Any = "nested"
    order: str = "formula"
    keep: Any = ()

    def __post_init__(self) -> None:
        checks.choice("order", self.order, ("formula", "correlation"))
        listed = isinstance(self.models, list | tuple) and self.models and all(self.formulas)
        if not listed and not (isinstance(self.models, str) and self.models in ("nested", "all")):
            raise ArgumentError(
                f"models must be 'nested', 'all' or a list of formulas, not {self.models!r}."
            )
        if self.models != "nested":
            checks.unused("unless models='nested'", order=self.order != "formula")

    @property
    def formulas(self) -> Sequence[str]:
        return (
            () if isinstance(self.models, str) else [text_of(model) or "" for model in self.models]
        )

    def terms(self, design: Design) -> list[Terms]:
        """Each candidate's terms, in the order in which they enter."""
        kept = design.find_terms("keep", self.keep)
        free = sorted(set(range(len(design.terms))) - set(kept))
        if self.formulas:
            found = [[t for t in terms if t not in kept] for terms in design.candidates]
        elif self.models == "all":
            remedy = "Use models='nested', fewer terms, or csa."
            check_count(2 ** len(free), remedy, len(design))
            found = [list(c) for k in range(len(free) + 1) for c in combinations(free, k)]
        else:
            if self.order == "correlation":
                strength = _correlations(design).round(12)
                free.sort(key=lambda t: -strength[t])
            count = min(len(free), round(design.size)) + 1
            limits.require_memory(
                count**2 / 2 * _MEMBER,
                f"{count:,} nested candidates",
                "Use fewer terms, or screen.",
            )
            found = [free[:k] for k in range(count)]
        distinct = {frozenset(terms): (*kept, *terms) for terms in found}
        if len(distinct) < len(found):
            raise ArgumentError("Two formulas in `models` are the same model; list each once.")
        return [terms for terms in distinct.values() if terms or design.intercept]


def supported(design: Design, sets: list[Terms], rows: int, required: bool = False) -> list[Terms]:
    """The candidates with no more columns than `rows`."""
    widths = [len(design.columns(terms)) for terms in sets]
    needed = max(widths) if required else min(widths)
    if needed > rows:
        raise DataError(
            f"A candidate has {needed} columns, but only {rows} rows are left to fit it on. "
            "Use more rows, or smaller candidates."
        )
    return [terms for terms, width in zip(sets, widths, strict=True) if width <= rows]


def describe(design: Design, terms: Terms) -> str:
    return " + ".join(design.terms[t].name for t in terms) or "1"


def _correlations(design: Design) -> Floats:
    """Each term's squared multiple correlation with y, up to a common factor."""
    root, w = np.sqrt(design.weights), design.weights
    y = (design.y - np.average(design.y, weights=w)) * root
    y /= np.linalg.norm(y) or 1.0
    X = design.X - design.X[0]  # so that a constant column is exactly zero
    X = (X - np.average(X, axis=0, weights=w)) * root[:, None]
    X /= np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    blocks = (X[:, term.columns] for term in design.terms)
    return np.array([y @ Z @ np.linalg.lstsq(Z, y, rcond=1e-9)[0] for Z in blocks])
