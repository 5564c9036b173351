"""`HingesResult`, and `NonlinearResult`, the base class that it shares with `AutoResult`.

The model is a weighted average, or "mixture", of forecasts, plus a constant shift. The "direct"
forecast averages regressions on hinges, max(±(x - knot), 0), over subsamples ("bags") and over
sizes of model. Two others are made from a fitted median. See `algorithm` and `blend`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.types import Names
from qavg.data.design.design import Design, Term
from qavg.exceptions import ArgumentError
from qavg.methods.hinges import explain
from qavg.methods.hinges.algorithm import Hinges, HingesFit
from qavg.model.model import Facts, Model
from qavg.results.description import TermSelector
from qavg.results.estimates import Tables
from qavg.results.fitted.averages import MixtureResult
from qavg.results.plots import canvas

_PANELS = 9  # of the most important terms, by default
_LISTED = 15  # terms in a summary
_DATED_NOTE = (
    "The rows have dates. The weights come from leaving out runs of them, and the CV figures from "
    "forecasts of the later dates by fits to the earlier ones."
)
FROM_MEDIAN_NOTE = (
    "location-scale is the fitted median plus a multiple of the fitted spread; location is that "
    "median plus a constant."
)


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearResult(MixtureResult):
    """An average of forecasts that may be nonlinear, with importances and partial effects."""

    _model: Model[Hinges, HingesFit]

    def importance(self) -> pd.DataFrame:
        """For each term, the left-out loss with it, and with its values swapped among the rows.

        Returns `loss_with`, `loss_without` and `importance`, their difference, with the most
        useful term first. Terms that stand in for each other share their importance. At most
        2,000 rows are used.
        """
        return self._importance.copy()

    def partial_effect(self, term: str) -> pd.Series:
        """The mean prediction at each value of a term, with all else as it is.

        A term of one variable moves that variable, in every term that has it. The index has a
        factor's levels, or up to 40 of a variable's values. The mean is over up to 200 of the rows.
        It describes the forecast, and is not a causal effect.
        """
        (found,) = self._named_terms("term", str(term))
        return explain.partial_effect(self._design, self._model.fit, found) + self.shift

    def plot_effects(
        self, ax: "canvas.Panels | None" = None, *, terms: Names | None = None
    ) -> canvas.Grid:
        """A panel with the `partial_effect` of each term; returns an array of Axes.

        By default they are the nine most important terms, or as many as `ax` has Axes.
        """
        return self._plot_effects([self], ax, terms)

    @lazy
    def _importance(self) -> pd.DataFrame:
        model = self._model
        with model.working("importance"):
            return explain.importance(model.design, model.fit, model.method.runner)

    def _named_terms(self, option: str, names: Names) -> list[Term]:
        design = self._design
        return [design.terms[design.find_terms(option, name)[0]] for name in checks.names(names)]

    def _plot_effects(
        self, fits: Sequence["NonlinearResult"], ax: "canvas.Panels | None", names: Names | None
    ) -> canvas.Grid:
        """Draw the named terms, or the most important, with a curve for each of the fits."""
        if names is None:
            panels = _PANELS if ax is None else np.size(np.asarray(ax, object))
            names = list(islice(_most_important(fits, self._design), panels))
        terms = [term.name for term in self._named_terms("terms", names)]
        if not terms:
            raise ArgumentError("There is no term to draw; give the formula a predictor.")
        curves = [{fit.tau: fit.partial_effect(term) for fit in fits} for term in terms]
        return explain.plot_effects(curves, self._design.response_name, ax)

    def _weights(self) -> pd.Series:
        fit = self._model.fit
        return pd.Series(fit.mixture.weights, fit.names, copy=True)

    def _facts(self) -> Facts:
        return [("Shift of the mixture", self._model.fit.mixture.shift), *super()._facts()]

    def _notes(self) -> list[str]:
        notes = []
        if self._model.fit.n_outliers:
            notes.append(
                f"A wide gap parts {self._model.fit.n_outliers} of the responses from the rest. "
                "The quantile does not reach them, so it was fitted as if they lay just beyond the "
                "rest."
            )
        # `is_forward` means that each row was predicted from earlier rows alone.
        if self._model.left_out.folds.is_forward:
            notes.append(_DATED_NOTE)
        return notes

    def _scores(self) -> pd.DataFrame:
        with self._model.working("leaving out rows"):
            each = self._model.method.candidate_predictions(self._design, self._model.fit).each
        return self._scores_of(each)


def _percentages(importance: pd.DataFrame) -> pd.Series:
    """Each term's importance as a percentage of the loss, formatted for a summary."""
    rise = (100 * importance["importance"] / importance["loss_with"]).fillna(0.0)
    return (rise.round(1) + 0.0).map("{:.1f}%".format)  # adding 0 turns -0.0 into 0.0


def _most_important(fits: Sequence[NonlinearResult], design: Design) -> Iterator[str]:
    """The terms that can be drawn, by falling importance, with only one for each variable."""
    terms = {term.name: term for term in design.terms}
    taken: set[str | None] = {None}
    for name in _total_importance(fits).sort_values(ascending=False, kind="stable").index:
        axis = explain.axis_name(design, terms[name])
        if axis not in taken:
            taken.add(axis)
            yield name


def _total_importance(fits: Sequence[NonlinearResult]) -> pd.Series:
    """Each term's importance, summed over the fits at several quantiles."""
    return pd.concat([fit.importance()["importance"] for fit in fits], axis=1).sum(axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class HingesResult(NonlinearResult):
    """An average of quantile regressions on hinges and their products."""

    _attributes_to_save = ["cv_loss", "size_weights"]
    _attributes_for_r = ["cv_loss", "size_weights"]

    @property
    def cv_loss(self) -> pd.Series:
        """The mean left-out check loss of the direct forecast, by its number of regressors."""
        sizes = self._model.fit.sizes
        return pd.Series(sizes.cv_loss, pd.Index(sizes.sizes, name="k"), name="cv_loss", copy=True)

    @property
    def size_weights(self) -> pd.Series:
        """The weight of each of those sizes within the direct forecast."""
        sizes = self._model.fit.sizes
        return pd.Series(sizes.weights, pd.Index(sizes.sizes, name="k"), name="weight", copy=True)

    def plot(  # type: ignore[override]
        self, ax: "canvas.Panels | None" = None, *, terms: Names | None = None
    ) -> canvas.Grid:
        """`plot_effects`: a panel for each term, and so an array of Axes."""
        return self.plot_effects(ax, terms=terms)

    def _plot_together(
        self, fits: Sequence["HingesResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        return self._plot_effects(fits, ax, None)

    def _plot_terms(
        self, fits: Sequence["HingesResult"], ax: "canvas.Panels | None", terms: TermSelector | None
    ) -> canvas.Grid:
        return self._plot_effects(fits, ax, None if terms is None else checks.names(terms))

    def _facts(self) -> Facts:
        fit = self._model.fit
        return [
            ("Bags", len(fit.blend.surface.bases)),
            ("Mean size", f"{fit.sizes.weights @ fit.sizes.sizes:.1f}"),
            *super()._facts(),
        ]

    def _tables(self) -> Tables:
        return self._importance_tables([self], ["importance"])

    def _tables_together(self, fits: Sequence["HingesResult"]) -> Tables:
        importance = self._importance_tables(fits, [f"{fit.tau:g}" for fit in fits])
        return super()._tables_together(fits) + importance

    def _importance_tables(self, fits: Sequence["HingesResult"], headings: list[str]) -> Tables:
        """The summary's table of the most important terms, with a column for each fit."""
        shown = _total_importance(fits).nlargest(_LISTED).index
        if not len(shown):
            return []
        columns = [_percentages(fit.importance().loc[shown]) for fit in fits]
        caption = "Rise in the CV loss without each term"
        if len(shown) < len(self._design.terms):
            caption += f", for the top {len(shown)}"
        return [(caption, pd.concat(columns, axis=1, keys=headings))]

    def _notes(self) -> list[str]:
        return [f"direct is fitted at the quantile itself; {FROM_MEDIAN_NOTE}", *super()._notes()]
