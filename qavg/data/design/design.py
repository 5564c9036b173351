"""`Design`: a regression problem in numbers, which is what every method works on.

`building.build` makes one. It holds the model matrix, the response, the weights, and the rows'
groups and times. It is immutable: `take`, `select`, `resample` and the like return new designs.

A row's weight is the product of up to three factors: its sampling weight (the option `weights`),
whose scale means nothing; its number of `copies` (`freq_weights`); and its age weight
(`half_life`). `counts` is that product, rescaled so that it adds up to the number of observations,
or under `half_life` to their effective number.

The fields `matrix`, `offset`, `index` and `by` are inherited from `Rows`, in `data.matrix`. Times
are held as a `TimeAxis` (see `frames.time_axis`), on which a row's "tick" is the number of its
period, or -1 if it has no time. Times are "declared" if they come from the option `time` or from an
index of dates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Indices, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.loss import effective_sample_size
from qavg.core.random import independent_rng
from qavg.data.design.forgetting import Forgetting, effective_counts
from qavg.data.design.groups import Groups
from qavg.data.design.instruments import Instruments
from qavg.data.design.recipe import Recipe, ResponseRecipe
from qavg.data.design.survey import Replicates
from qavg.data.matrix import Rows
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.formula.functions.splines import SmoothOptions
from qavg.frames.time_axis import TimeAxis
from qavg.frames.time_guard import ColumnRoles, InterleavedError, ShuffledError
from qavg.frames.timing import TimeKeys, Timing, time_axis
from qavg.solver.fit import Route
from qavg.solver.simplex.solve import NO_HINT, Solution

_LISTED = 20  # names in a message
_LEAST_SIZE = 3.0  # below this n, the BIC's log(n) would hardly penalise a coefficient


@dataclass(frozen=True, kw_only=True)
class SmoothTerm:
    """A ``qss()`` term. Its column in the model matrix holds the variable to be smoothed."""

    column: int
    variable: str  # as the formula has it
    smoothing: SmoothOptions
    lowest: float  # the variable's minimum, where the curve is 0, in bootstrap draws too


class Term(NamedTuple):
    """Columns that enter and leave a model together."""

    name: str
    columns: range


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Rows):
    """The n rows in use and their p columns.

    Ask it for rows (`take`), for terms (`select`) or for a fit (`fit`). Its `matrix` gives
    single columns and products with coefficients, however it stores them.
    """

    response: Floats  # (n,)
    weights: Floats  # (n,): positive, except after `reweighted`
    counted: bool  # whether the weights are numbers of observations, and not only ratios
    copies: Ints | None = None  # (n,): `freq_weights`, which are a factor of `weights`
    design_effect: float = 1.0  # Kish's: unequal sampling weights multiply a variance by this
    rows: Ints  # (n,): the rows' positions in `data`
    names: list[str]  # of all columns but the dummies of `effects`, which follow them
    terms: list[Term]  # all but the intercept
    intercept: bool  # whether column 0 is one
    constant_place: int = 0  # the position of X's own constant column, which `params` keeps
    recipe: Recipe
    response_recipe: ResponseRecipe | None  # None for a fit to (y, X)
    formula: str
    response_name: str
    data: pd.DataFrame  # as given
    timing: Timing  # of the data's rows
    forgetting: Forgetting | None = None  # its age weights are a factor of `weights`
    dropped: int = 0  # the number of rows dropped for a missing value
    zero_weight_rows: int = 0  # the number of rows dropped for a weight of 0
    clusters: Groups | None = None  # if the rows are not independent
    strata: Groups | None = None  # of a survey; the clusters are nested in them
    replicates: Replicates | None = None  # a survey's replicate weights
    effects: Groups | None = None  # the fixed effects: the factors after the formula's bar
    instruments: Instruments | None = None  # from the formula's ``d ~ z``
    smooths: tuple[SmoothTerm, ...] = ()  # their columns are the last of `names`
    absorbed: tuple[int, ...] = ()  # columns that the effects span; see `panel.with_absorbed`
    candidates: tuple[tuple[int, ...], ...] = ()  # each candidate's terms, from option `models`

    @lazy
    def y(self) -> Floats:
        """The (n,) response less the offset."""
        return self.response - self.offset if self.recipe.offsets else self.response

    @lazy
    def counts(self) -> Floats:
        """The (n,) weights as numbers of observations: sampling weights get a mean of 1.

        Age weights then lower their sum to the effective number of observations.
        """
        counts = self._counts_without_age
        return counts if self.age_weights is None else effective_counts(counts, self.age_weights)

    @property
    def weights_without_age(self) -> Floats:
        """The (n,) weights without the age weights of `half_life`."""
        return self.weights if self.age_weights is None else self.weights / self.age_weights

    @property
    def unit_weight(self) -> float:
        """The weight that stands for one observation."""
        return 1.0 if self.counted else float(self.weights_without_age.mean())

    @property
    def _counts_without_age(self) -> Floats:
        return self.weights_without_age / self.unit_weight

    @property
    def observations(self) -> int:
        """The number of rows, each counted with its copies."""
        return len(self) if self.copies is None else int(self.copies.sum())

    @property
    def age_weights(self) -> Floats | None:
        """The (n,) weights from `half_life`; None without that option."""
        return None if self.forgetting is None else self.forgetting.age_weights

    @property
    def effective_rows(self) -> float:
        """The sample size in a standard error: `observations`, or fewer under `half_life`."""
        if self.age_weights is None:
            return self.observations
        return effective_sample_size(self.age_weights) if self.copies is None else self.size

    @property
    def size(self) -> float:
        """The sum of the `counts`."""
        return float(self.counts.sum())

    @property
    def criterion_size(self) -> float:
        """The sample size in an information criterion, which unequal sampling weights lower."""
        return max(self.size / self.design_effect, min(self.size, _LEAST_SIZE))

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.matrix.shape[1]

    @property
    def stored(self) -> int:
        """The number of values that the matrix holds."""
        columns = non_zeros(self.matrix)
        return len(self) * self.width if columns is None else columns.nnz

    @property
    def shown(self) -> slice:
        """The columns that `params` reports.

        These exclude smooth terms, the dummies of fixed effects, and the intercept if there are
        such effects.
        """
        if self.effects is None and not self.smooths:
            return slice(None)
        return slice(int(self.effects is not None), len(self.names) - len(self.smooths))

    @property
    def given_names(self) -> list[str]:
        """`names`, with the intercept moved to where the user's X had its constant column."""
        names = self.names[1:]
        names[self.constant_place : self.constant_place] = self.names[:1]
        return names

    def df_resid(self, rank: int) -> int:
        """The residual degrees of freedom of a fit of this rank, fixed effects included."""
        return round(self.effective_rows) - rank

    def shown_of(self, columns: Mask) -> Ints:
        """The positions of the `shown` columns that a (p,) mask marks."""
        return np.arange(self.width)[self.shown][columns[self.shown]]

    @property
    def used_data(self) -> pd.DataFrame:
        """The user's data, on the rows in use."""
        return self.data.iloc[self.rows]

    def time_axis(self) -> TimeAxis:
        """The rows' time axis. Without declared times, rows that look unsorted are refused."""
        return self.timing.axis.take(self.rows)

    def dates(self) -> TimeAxis | None:
        """`time_axis`, if the rows have several times: declared ones, or dates that rise."""
        axis = self.timing.dated
        if axis is None or axis.ticks[self.rows].min() < 0 or not np.ptp(axis.ticks[self.rows]):
            return None
        return axis.take(self.rows)

    def places_in_time(self) -> Ints:
        """The (n,) rank of each row in time, for HAC errors and blocks. Equal dates share one."""
        try:
            axis = self.time_axis()
        except InterleavedError as error:  # a panel sorted by time; the error names the times
            axis = time_axis(self.data, TimeKeys(time=error.time), ColumnRoles()).take(self.rows)
        except DataError as error:
            if isinstance(error, ShuffledError) or self.timing.declared is not None:
                raise
            # The rows are not sorted, but neither are they shuffled. In reverse order, or unit
            # after unit, they are still next to their neighbours in time.
            return np.arange(len(self))
        return axis.ranks if axis.has_times else np.argsort(np.lexsort([axis.ticks, axis.units]))

    def columns(self, terms: Sequence[int]) -> list[int]:
        """The columns of a submodel: any intercept, these terms in order, and any fixed effects."""
        columns = [0] if self.intercept else []
        for term in sorted(terms):
            columns += self.terms[term].columns
        if self.effects is not None:
            columns += range(len(self.names), self.width)
        return columns

    def listed(self, columns: Ints) -> str:
        """The names of some columns, for a message. The dummies of effects have none."""
        names = [repr(self.names[column]) for column in columns if column < len(self.names)]
        return checks.first_few(names, _LISTED)

    def terms_of(self, columns: Mask) -> list[int]:
        """The positions of the terms that have a column in a (p,) mask."""
        spans = (slice(term.columns.start, term.columns.stop) for term in self.terms)
        return [place for place, span in enumerate(spans) if columns[span].any()]

    def find_terms(self, option: str, wanted: object) -> list[int]:
        """The places of the terms that an option names; spaces and backticks do not matter."""
        places = {term.name: place for place, term in enumerate(self.terms)}
        return sorted({_find_term(option, name, places) for name in checks.names(wanted)})

    def take(self, rows: Ints) -> "Design":
        """Some of the rows; knots, scaling and levels stay as they are."""
        return replace(
            self,
            matrix=self.matrix.take(rows),
            response=self.response[rows],
            offset=self.offset[rows],
            weights=self.weights[rows],
            copies=None if self.copies is None else self.copies[rows],
            forgetting=None if self.forgetting is None else self.forgetting.take(rows),
            index=self.index[rows],
            rows=self.rows[rows],
            by=None if self.by is None else self.by[rows],
            clusters=None if self.clusters is None else self.clusters.take(rows),
            strata=None if self.strata is None else self.strata.take(rows),
            replicates=None if self.replicates is None else self.replicates.take(rows),
            effects=None if self.effects is None else self.effects.take(rows),
            instruments=None if self.instruments is None else self.instruments.take(rows),
        )

    def expanded(self) -> "Design":
        """The design with each row repeated as often as its `copies` say."""
        if self.copies is None:
            return self
        single = replace(self, weights=self.weights / self.copies, copies=None)
        return single.take(np.repeat(np.arange(len(self)), self.copies))

    def without_singletons(self) -> "Design":
        """Drop the rows that are alone in a group, whose fixed effect fits them exactly."""
        if self.effects is None or (is_shared := self.effects.shared_rows()).all():
            return self
        part = self.take(np.flatnonzero(is_shared))
        return replace(
            part,
            clusters=part.clusters and part.clusters.without_gaps(),
            strata=part.strata and part.strata.without_gaps(),
        )

    def in_time_order(self) -> "Design":
        """The design with its rows sorted by time."""
        order = self.time_axis().order
        return self if (np.diff(order) > 0).all() else self.take(order)

    def in_data_order(self) -> "Design":
        """The design with its rows in the order of the user's data, undoing `in_time_order`."""
        return self if (np.diff(self.rows) >= 0).all() else self.take(np.argsort(self.rows))

    def resample(self, multipliers: Floats) -> "Design":
        """A bootstrap sample, in which row i is drawn ``multipliers[i]`` times.

        A row that is drawn several times appears once with a larger weight, so that
        cross-validation leaves out all its copies together.
        """
        return self.reweighted(multipliers).take(np.flatnonzero(multipliers))

    def reweighted(self, multipliers: Floats) -> "Design":
        """`resample`, with the rows that were not drawn kept at a weight of 0."""
        weights = self._counts_without_age * multipliers
        if self.copies is not None:  # so that whole numbers stay whole
            weights = self._counts_without_age / self.copies * np.round(multipliers * self.copies)
        if self.age_weights is not None:
            weights = weights * self.age_weights
        return replace(self, weights=weights, counted=True, copies=None, replicates=None)

    def drawn(self, multipliers: Floats) -> "Design":
        """A weighted bootstrap draw: the weights times (n,) multipliers, less the rows at 0.

        Unlike in `resample`, the new weights count as sampling weights.
        """
        weighted = replace(self, weights=self.weights * multipliers, counted=False, replicates=None)
        return weighted.take(np.flatnonzero(multipliers))

    def select(self, terms: Sequence[int]) -> "Design":
        """Some of the terms, in the order given. Its `recipe` still builds all columns."""
        columns = [0] if self.intercept else []
        chosen = []
        for place in terms:
            term = self.terms[place]
            chosen.append(Term(term.name, range(len(columns), len(columns) + len(term.columns))))
            columns += term.columns
        names = [self.names[column] for column in columns]
        columns += range(len(self.names), self.width)
        return replace(
            self, matrix=self.matrix.select(columns), names=names, terms=chosen, constant_place=0
        )

    def fit(
        self,
        tau: float,
        columns: Indices | None = None,
        *,
        weights: Floats | None = None,
        hint: Ints = NO_HINT,
        route: Route = "auto",
    ) -> Solution:
        """The quantile regression on some columns or on all; by default with the rows' weights."""
        matrix = self.matrix if columns is None else self.matrix.select(columns)
        return matrix.fit(self.y, tau, self.weights if weights is None else weights, hint, route)

    def canonical_order(self) -> Ints:
        """A canonical order of the rows, which depends only on their values.

        Random numbers are assigned in this order, so that shuffling the data changes no result.
        """
        order = np.argsort(self.y)
        if np.diff(self.y[order]).all():
            return order
        last_keys = [self.weights]
        if self.instruments is not None:
            last_keys += list(self.instruments.values.T)
        if self.by is not None:
            last_keys += list(self.by.T)
        if non_zeros(self.matrix) is None:
            return np.lexsort([*last_keys, *self.matrix.dense().T, self.y])
        # A sparse matrix is not made dense: ties in y are broken by a fixed random combination of
        # its columns.
        mixture = self.matrix.times(independent_rng().random(self.width))
        return np.lexsort([*last_keys, mixture, self.y])

    def refuse_effects(self, user: str) -> None:
        """Raise if there are fixed effects. `user` names the method, for the message."""
        if self.effects is not None:
            raise FormulaError(
                f"{user} takes no fixed effects after '|'. Write them as terms, such as "
                f"factor({self.effects.names[0]}); rq, csa, jma, lasso and auto take either."
            )

    def require_copies(self, copies: int, user: str) -> None:
        """Refuse work that needs so many dense copies of the columns, if they do not fit."""
        limits.require_memory(
            copies * len(self) * self.width * limits.FLOAT,
            f"{user} on {len(self):,} rows and {self.width:,} columns",
            "Use fewer rows or columns.",
        )


def _find_term(option: str, name: str, places: dict[str, int]) -> int:
    """The position of the term `name`, whatever its spaces, backticks and order of variables."""
    if name in places:
        return places[name]
    for known, place in places.items():
        if _variables(known) == _variables(name):
            return place
    raise ArgumentError(
        f"`{option}` names {name!r}, which is not a term of the formula."
        + checks.suggestion(name, places)
    )


def _variables(term: str) -> list[str]:
    """The sorted variables of an interaction such as 'b:a'."""
    return sorted(term.replace(" ", "").replace("`", "").split(":"))
