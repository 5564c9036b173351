"""A fit's estimates in the form that tables and plots take, and the choice among them by name.

An `EstimateTable` has the numbers, and its `ModelDescription` the names and notes around them.
`chosen_names` resolves the options `terms`, `keep` and `drop`.

A term is one part of a formula, such as "factor(g):x". It may have several coefficients, such as
"factor(g)[T.b]:x".

A "factor" is a categorical variable, except in `factors_of`, which splits any interaction into its
parts. The "nearest plane" is the least squares regression of a fit's fitted values on its columns.
It stands in for coefficients in `hinges`, `stack` and `auto`; see `qavg.model.joint`.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.stored import stored
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError
from qavg.formula.functions.indicators import term_name

TermSelector: TypeAlias = str | re.Pattern[str] | Iterable[str | re.Pattern[str]]

# A variable inside calls that make it a factor, such as "C(year, Sum)". Group 1 is the variable.
_AS_FACTOR = re.compile(
    r"(?:(?:C|i|factor|as\.factor|ordered|relevel)\()+([^(),]+)[,)].*", re.DOTALL
)


@stored("about")
@dataclass(frozen=True, kw_only=True)
class ModelDescription:
    """What a table or a plot says of a fit, besides its numbers."""

    formula: str
    response: str
    estimator: str  # the method's short name, such as "rq"
    is_weighted: bool
    is_nearest_plane: bool  # whether the coefficients are only those of the nearest plane
    shown: list[str]  # the coefficients to show; a method that selects leaves out the others
    intercept: str | None  # the intercept's name, if there is one
    terms: dict[str, str]  # the term of each coefficient whose name is not its term's
    factors: list[str]  # the terms that are made of factors alone
    effects: list[str]  # the fixed effects: the factors after the formula's "|"
    errors: str  # the kind of standard error; empty for none
    clusters: dict[str, int]  # the number of clusters, for each variable that the errors cluster by

    @staticmethod
    def of(
        design: Design,
        shown: list[str],
        estimator: str,
        errors: str,
        is_nearest_plane: bool = False,
    ) -> "ModelDescription":
        """Describe a fit to the design. The other arguments become the fields of those names."""
        recipe = design.recipe
        term_of = {design.names[j]: term.name for term in design.terms for j in term.columns}
        # The first column of each term whose variables are all factors, and so have a coding.
        factor_starts = {
            built.start
            for built in recipe.built
            if all(part in recipe.codings for part in built.parts)
        }
        clusters = {}
        # A row that is alone in its fixed effect is fitted exactly, and adds no cluster.
        if errors and (groups := design.without_singletons().clusters) is not None:
            clusters = dict(zip(groups.names, groups.counts, strict=True))
        return ModelDescription(
            formula=str(design.formula),
            response=design.response_name,
            estimator=estimator,
            is_weighted=bool(np.ptp(design.weights)),
            is_nearest_plane=is_nearest_plane,
            shown=shown,
            intercept=design.names[0] if design.intercept else None,
            terms={name: term_of[name] for name in shown if term_of.get(name, name) != name},
            factors=[term.name for term in design.terms if term.columns.start in factor_starts],
            effects=[] if design.effects is None else list(design.effects.names),
            errors=errors,
            clusters=clusters,
        )


class EstimateTable(NamedTuple):
    """The estimates of one fit at one quantile, with their description."""

    about: ModelDescription
    tau: float | None
    table: pd.DataFrame  # a row for each coefficient shown, with the columns of `tidy`


def all_names(fits: Sequence[EstimateTable]) -> list[str]:
    """The coefficients of any of the fits: the intercept first, and the rest as they appear."""
    names = dict.fromkeys(name for fit in fits for name in fit.about.shown)
    intercepts = {fit.about.intercept for fit in fits}
    return sorted(names, key=lambda name: name not in intercepts)


def terms_by_name(fits: Sequence[EstimateTable]) -> dict[str, str]:
    """The fits' `ModelDescription.terms`, merged."""
    return {name: term for fit in fits for name, term in fit.about.terms.items()}


def chosen_names(option: str, choice: TermSelector, fits: Sequence[EstimateTable]) -> list[str]:
    """The coefficients that an option picks, in its own order.

    Each item is a coefficient, a term, text in which * stands for anything, or a compiled pattern.
    """
    names = all_names(fits)
    terms = terms_by_name(fits)
    items = list(choice) if checks.is_sequence(choice) else [choice]
    chosen = []
    for item in items:
        matches = _matches(item, names, terms)
        if not matches:
            known = [*names, *dict.fromkeys(terms.values())]
            raise ArgumentError(
                f"`{option}` has {item!r}, which matches no coefficient and no term."
                + (checks.suggestion(str(item), known) or " A * stands for any text.")
            )
        chosen += matches
    return list(dict.fromkeys(chosen))


def _matches(item: object, names: list[str], terms: dict[str, str]) -> list[str]:
    """The coefficient `names` that one item picks. `terms` maps a coefficient to its term.

    Text is tried as an exact coefficient or term; then as a formula's "a*b", which stands for a, b
    and a:b; and last as a pattern with wildcards, or as the variable of a factor.
    """
    if isinstance(item, re.Pattern):
        return [name for name in names if item.search(name)]
    text = term_name(str(item))
    exact = [name for name in names if text in (name, terms.get(name))]
    if exact:
        return exact
    crossed = [_bare(part) for part in text.split("*")]
    if len(crossed) > 1 and set(crossed) <= {_bare(terms.get(name, name)) for name in names}:
        variables = {name: factors_of(_bare(terms.get(name, name))) for name in names}
        return [name for name in names if set(variables[name]) <= set(crossed)]  # as in a formula
    literals = map(re.escape, _bare(text).split("*"))
    pattern = re.compile(".*".join(literals), re.DOTALL)
    return [
        name
        for name in names
        if pattern.fullmatch(_bare(name)) or _bare(text) in _ways_to_write(terms.get(name))
    ]


def _ways_to_write(term: str | None) -> tuple[str, ...]:
    """The spellings that pick a term: itself, and its `variables_of`; none for None."""
    return () if term is None else (_bare(term), variables_of(_bare(term)))


def variables_of(term: str) -> str:
    """A term without its factor calls, sorted: 'year' for 'C(year, Sum)', 'g:x' for 'x:C(g)'."""
    names = []
    for factor in factors_of(term):
        inner = _AS_FACTOR.fullmatch(factor)
        names.append(factor if inner is None else inner[1].strip("` "))
    return ":".join(sorted(names))


def factors_of(product: str) -> list[str]:
    """Split an interaction such as 'a:f(b)' into its parts, at the colons outside any brackets."""
    parts = [""]
    depth = 0
    for character in product:
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _bare(name: str) -> str:
    """A name without spaces and backticks, which do not matter in a match."""
    return name.replace(" ", "").replace("`", "")
