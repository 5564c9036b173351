"""A regression problem in numbers: what every method works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.design import options
from qavg.design.recipe import Recipe
from qavg.design.values import Floats, Ints
from qavg.exceptions import ArgumentError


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
        whole = bool((self.weights % 1 == 0).all())
        return self.weights if whole else self.weights / self.weights.mean()

    @property
    def size(self) -> float:
        """The sample size in an information criterion."""
        return float(self.counts.sum())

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
