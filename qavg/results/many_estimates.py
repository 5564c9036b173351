"""`MultiEstimates`: estimates at several quantiles, with their joint tests, summary and plot.

`ByQuantile` holds the results in `_fits`; its `_each` calls a method on all of them, and its
`_stack` joins their answers. Hooks such as `_tables_together` are described in `EstimationResult`.
A "pointwise" interval covers a coefficient at one quantile, and a "uniform" band at all at once.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast, get_args

import numpy as np
import pandas as pd

from qavg.bridge import session
from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.types import Quantile, SupNull
from qavg.exceptions import ArgumentError
from qavg.inference.joint import JointInference
from qavg.results import inference
from qavg.results.by_quantile import ByQuantile
from qavg.results.description import TermSelector, all_names
from qavg.results.estimates import EstimationResult
from qavg.results.inference import DEFAULT_ALPHA
from qavg.results.plots import canvas, coefficients, event_study
from qavg.results.summary import Summary, cell
from qavg.results.tables.cells import CellStyle

if TYPE_CHECKING:
    from matplotlib.axes import Axes

E = TypeVar("E", bound=EstimationResult, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class MultiEstimates(ByQuantile[E]):
    """One `EstimationResult` for each quantile. `MultiResult` adds what needs a predictor."""

    def conf_int(self, alpha: float = DEFAULT_ALPHA, *, uniform: bool = False) -> pd.DataFrame:
        """Confidence intervals at level 1 - alpha, with `lower` and `upper` under each quantile.

        With `uniform`, they form a band that holds a coefficient at all the quantiles at once.
        """
        if not checks.flag("uniform", uniform):
            return cast(pd.DataFrame, self._each("conf_int")(alpha))
        return cast(pd.DataFrame, self._stack(self._bands(alpha)))

    def tidy(self, alpha: float | None = None, *, uniform: bool = False) -> pd.DataFrame:
        """A plain frame with a row for each coefficient at each quantile.

        `uniform` gives the intervals of `conf_int`; the p-values stay those of single tests.
        """
        arguments = [] if alpha is None else [alpha]
        table = pd.concat([fit.tidy(*arguments) for fit in self], ignore_index=True)
        if checks.flag("uniform", uniform):
            table[["lower", "upper"]] = np.vstack(self._bands(*arguments))
        return table

    def difference(
        self, upper: Quantile, lower: Quantile, alpha: float = DEFAULT_ALPHA
    ) -> pd.DataFrame:
        """Each coefficient at the quantile `upper` less that at `lower`, as Stata's ``iqreg``.

        Returns a row a coefficient, with the errors, tests and intervals of `tidy`.
        """
        pair = [self[upper], self[lower]]
        if pair[0] is pair[1]:
            raise ArgumentError(f"A difference needs two quantiles, but both are {upper}.")
        joint = pair[0]._joint_inference(pair)
        checks.tail_probability(alpha)
        estimate, uncertainty = joint.difference()
        table = inference.with_inference(pd.DataFrame({"estimate": estimate}), uncertainty, alpha)
        return self._by_term(table.set_axis(joint.names))

    def sup_test(self, null: SupNull = "zero") -> pd.DataFrame:
        """Test each coefficient by its largest t statistic over the quantiles.

        Parameters
        ----------
        null : {"zero", "constant"}
            That the coefficient is 0 at every quantile, or that it is the same at all. The first
            is rejected where the uniform band of `conf_int` leaves out 0.

        Returns
        -------
        DataFrame
            A row a coefficient, with `statistic`, on the scale of a normal, and `pvalue`.
        """
        if null == "constant" and len(self) < 2:
            raise ArgumentError("A test of a constant effect needs two quantiles or more.")
        joint = self._joint_inference()
        is_zero = checks.choice("null", null, get_args(SupNull)) == "zero"
        tests = joint.test_zero() if is_zero else joint.test_constant()
        table = pd.DataFrame(np.reshape(tests, (-1, 2)), joint.names, ["statistic", "pvalue"])
        return self._by_term(table)

    def summary(self) -> Summary:
        """The quantiles side by side."""
        first = self._fits[0]
        fits = {f"{fit.tau:g}": fit for fit in self}
        facts = pd.DataFrame({label: _facts_as_text(fit) for label, fit in fits.items()})
        is_shared = facts.nunique(axis=1) == 1
        shared = [(str(name), text) for name, text in facts[is_shared].iloc[:, 0].items()]
        notes = _notes(fits)
        tables = first._tables_together(self._fits)
        if not tables:
            each = [fit._estimates() for fit in self]
            names = all_names(each)
            body = CellStyle().body(each, names).set_axis(list(fits), axis=1)
            tables = [("", body.rename_axis("tau"))]
            notes = [*CellStyle().notes(each, names), *notes]
        tables += first._tables_beside(self._fits)
        if not is_shared.all():
            tables.append(("", facts[~is_shared].rename_axis("tau")))
        return Summary(
            title=first._title,
            subtitle=f"Formula: {first._formula}",
            facts=[*shared],
            tables=tables,
            notes=notes,
        )

    def plot(
        self,
        ax: "canvas.Panels | None" = None,
        *,
        terms: TermSelector | None = None,
        uniform: bool = False,
    ) -> canvas.Grid:
        """For `rq`, each coefficient against tau, with its 95% band and the least squares line.

        For another method, its own picture at each quantile, or the coefficients of `terms`. There
        are at most twelve panels, unless more are named or given. Returns an array of Axes.
        With `uniform`, the band holds the whole curve, as in `conf_int`.
        """
        first = self._fits[0]
        if not checks.flag("uniform", uniform):
            if terms is None:
                return first._plot_together(self._fits, ax)
            return first._plot_terms(self._fits, ax, terms)
        each = [fit._estimates() for fit in self]
        for estimates, band in zip(each, self._bands(), strict=True):
            estimates.table[["lower", "upper"]] = band
        means = first._least_squares()
        return coefficients.along_tau(ax, each, terms, means, "uniform 95% band")

    def iplot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """Draw an event study at all the quantiles side by side, as each one's `iplot` does."""
        return event_study.draw(ax, [fit._estimates() for fit in self], self._fits[0]._recipe, term)

    def to_r(self) -> Any:
        """The result as an R object: `rq` fits as R's own `rqs`, others as a list of lists."""
        rising = [self._fits[place] for place in np.argsort(self.tau)]
        return session.as_list(rising[0]._together_for_r(rising))

    def _joint_inference(self) -> JointInference:
        """The joint covariance of all the quantiles, computed once.

        It is no property, since `__getattr__` would then hide a loaded model's AttributeError.
        """
        if not self._joint_cache:
            self._joint_cache.append(self._fits[0]._joint_inference(self._fits))
        return self._joint_cache[0]

    @lazy
    def _joint_cache(self) -> list[JointInference]:
        return []

    def _bands(self, alpha: float = DEFAULT_ALPHA) -> list[pd.DataFrame]:
        """For each quantile, the `lower` and `upper` ends of the uniform bands, by coefficient."""
        joint = self._joint_inference()
        # A uniform band is made of pointwise intervals, at a smaller alpha for each coefficient.
        alphas = joint.band_alphas(alpha)
        labels = self._fits[0].params.index
        return [
            inference.intervals(pd.Series(coef, joint.names), uncertainty, alphas).reindex(labels)
            for coef, uncertainty in zip(joint.coef, joint.pointwise, strict=True)
        ]

    def _by_term(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give a table the rows of `params`, with NaN for a coefficient that was not estimated."""
        return table.reindex(self._fits[0].params.index).rename_axis("term")


def _facts_as_text(fit: EstimationResult) -> dict[str, str]:
    """The lines at the head of a fit's summary, by label, without the quantile."""
    return {name: cell(value) for name, value in fit._all_facts() if name != "Quantile"}


def _notes(fits: dict[str, E]) -> list[str]:
    """Each note once, with its quantiles if it does not hold at all of them."""
    where: dict[str, list[str]] = {}
    for label, fit in fits.items():
        for note in fit._notes():
            where.setdefault(note, []).append(label)
    return [
        note if len(labels) == len(fits) else f"At {', '.join(labels)}: {note}"
        for note, labels in where.items()
    ]
