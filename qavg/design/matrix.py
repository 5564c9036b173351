"""A regression problem in numbers: what every method works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.design import limits, options
from qavg.design.recipe import Recipe
from qavg.design.values import Floats, Ints
from qavg.exceptions import ArgumentError, DataWarning, _warn

_SURVEY_WEIGHT = 5  # a larger mean weight is more often a sampling weight than a frequency


class Term(NamedTuple):
    """Columns that enter and leave a model together."""

    name: str
    columns: range


@dataclass(frozen=True, eq=False)
class Design:
    """The n rows in use and their p columns."""

    X: Floats  # (n, p), stored by column
    response: Floats
    offset: Floats
    weights: Floats  # positive
    counted: bool  # whether the weights are numbers of observations
    index: pd.Index
    rows: Ints  # their positions in the data
    names: list[str]
    terms: list[Term]  # all but the intercept
    intercept: bool  # whether column 0 is one
    recipe: Recipe
    formula: str
    response_name: str
    data: pd.DataFrame  # as given
    dropped: int = 0  # rows with a missing value
    weightless: int = 0  # rows with a weight of 0
    resampled: bool = False  # whether this is a bootstrap draw
    extras: dict[str, Any] = field(default_factory=dict)  # other arrays with an entry a row
    candidates: tuple[tuple[int, ...], ...] = ()  # the terms of each formula in `models`

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def y(self) -> Floats:
        """What the columns have to explain."""
        return self.response - self.offset if self.recipe.offsets else self.response

    @cached_property
    def counts(self) -> Floats:
        """The weights as numbers of observations: as given if whole, else with a mean of 1."""
        return self.weights if self.counted else self.weights / self.weights.mean()

    @property
    def size(self) -> float:
        """The sample size in an information criterion."""
        return float(self.counts.sum())

    def question_counts(self, user: str) -> None:
        """Warn if the weights count as repeated rows, but look like those of a survey."""
        if self.resampled or self.size <= _SURVEY_WEIGHT * len(self):
            return
        _warn(
            f"The weights are whole numbers, so {user} takes these {len(self):,} rows as "
            f"{self.size:,.0f} observations. That is right for frequencies. If they are survey "
            "weights, it makes noise look like signal: divide them by their mean first.",
            DataWarning,
        )

    def require_copies(self, copies: int, user: str) -> None:
        """Refuse work that needs so many more copies of `X`, if they do not fit in memory."""
        limits.require_memory(
            copies * self.X.nbytes,
            f"{user} on {len(self):,} rows and {len(self.names):,} columns",
            "Use fewer rows or columns.",
        )

    def resample(self, times: Ints) -> "Design":
        """Each row so many times, as a weight: cross-validation then leaves out all its copies."""
        drawn = replace(self, weights=self.counts * times, counted=True, resampled=True)
        return drawn.take(np.flatnonzero(times))

    def columns(self, terms: Sequence[int]) -> list[int]:
        """The columns of the model with these terms, in the formula's order."""
        return [0] * self.intercept + [c for t in sorted(terms) for c in self.terms[t].columns]

    def find_terms(self, option: str, wanted: Any) -> list[int]:
        """The places of the terms that an option names; spaces and backticks do not matter."""
        exact = {term.name: place for place, term in enumerate(self.terms)}
        places = set()
        for name in options.names(wanted):
            near = (
                [exact[name]] if name in exact else [p for n, p in exact.items() if _same(n, name)]
            )
            if not near:
                raise ArgumentError(
                    f"`{option}` names {name!r}, which is not a term of the formula."
                    + options.suggestion(name, exact)
                )
            places.add(near[0])
        return sorted(places)

    def take(self, rows: Ints) -> "Design":
        """Some of the rows; knots, scaling and levels stay as they are."""
        arrays = ("response", "offset", "weights", "index", "rows")
        return replace(
            self,
            X=np.take(self.X.T, rows, axis=1).T,
            extras={name: values[rows] for name, values in self.extras.items()},
            **{name: getattr(self, name)[rows] for name in arrays},
        )

    def select(self, terms: Sequence[int]) -> "Design":
        """Some of the terms, in the order given. Its `recipe` still builds all columns."""
        columns, chosen = [0] * self.intercept, []
        for term in (self.terms[t] for t in terms):
            chosen.append(Term(term.name, range(len(columns), len(columns) + len(term.columns))))
            columns += term.columns
        names = [self.names[c] for c in columns]
        return replace(self, X=self.X.T[columns].T, names=names, terms=chosen)


def _same(one: str, other: str) -> bool:
    bare = str.maketrans("", "", " `")
    return sorted(one.translate(bare).split(":")) == sorted(other.translate(bare).split(":"))
