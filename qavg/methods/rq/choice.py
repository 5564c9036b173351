"""What se="auto" chooses for a fit, from what its data shows.

With many independent rows behind every coefficient it takes nid, and with many clusters or dates a
sandwich. Otherwise it takes the bootstrap, unless that would be slow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.core.lazy import lazy
from qavg.data.design import Design
from qavg.data.groups import Groups
from qavg.data.sparse_matrix import non_zeros
from qavg.inference import ties
from qavg.inference.leverage import Leverage
from qavg.inference.sampling import Sampling, panel_dates, share_shocks
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit

# A bootstrap of more work than this takes longer than a few seconds. The work of a refit is its
# rows times its squared columns, and a sparse one costs as much as one with 30 columns.
_MOST_WORK = 1e7
_FEWEST_COLUMNS = 10
_SPARSE_COLUMNS = 30


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    method: RegressionEstimator[Any]
    design: Design
    fit: RegressionFit

    @lazy
    def leverage(self) -> Leverage:
        return Leverage(self.design, self.fit.kept)

    @lazy
    def sampling(self) -> Sampling:
        """With a panel's dates as a second way of clustering, if its units share shocks."""
        design = self.design
        fit = self.fit
        request = self.method.request
        sampling = self.method.sampling(design, fit)
        times = None if self._must_resample else panel_dates(design, sampling.clusters)
        if times is None or sampling.clusters is None or self.leverage.orthonormal is None:
            return sampling
        slopes = np.where(fit.resid == 0, 0.0, fit.tau - (fit.resid < 0))
        scores = self.leverage.orthonormal.Q * slopes[:, None]
        if not request.by_date_too and not share_shocks(scores, times):
            return sampling
        # Shocks persist, so runs of dates stay together.
        runs = times // round(float(np.cbrt(times.max() + 1)))
        units = sampling.clusters
        return Sampling(clusters=Groups.of({units.names[0]: units.codes[0], "runs of dates": runs}))

    @property
    def _must_resample(self) -> bool:
        has_no_sandwich = not self.method.has_sandwich or self.design.replicates is not None
        return has_no_sandwich or self.method.request.sets_draws

    @lazy
    def is_tied(self) -> bool:
        return ties.tied_rows(self.fit.exact_resid, int(self.fit.kept.sum()), self.fit.tau) > 0

    @lazy
    def _weakness(self) -> str:
        """Why a sandwich would be unreliable; empty if it would not."""
        design = self.design
        leverage = self.leverage
        tau = self.fit.tau
        if self.is_tied or ties.is_heaped(design.response, self.fit.exact_resid):
            return "the responses are tied"
        rows_needed, units_needed = self.method.needs
        near = leverage.rows * tau * (1 - tau)
        if near.min() < rows_needed:
            weakest = design.listed(leverage.columns[[near.argmin()]])
            return f"few rows near the quantile stand behind {weakest}"
        units = leverage.units(self.sampling.groups)
        if units.min() < units_needed:
            what = "clusters" if self.sampling.times is None else "blocks of dates"
            return f"few {what} stand behind {design.listed(leverage.columns[[units.argmin()]])}"
        return ""

    @property
    def allows_nid(self) -> bool:
        request = self.method.request
        design = self.design
        is_open = request.resamples is None and not self._must_resample
        return is_open and not (self.sampling.groups or design.strata or self._weakness)

    @lazy
    def resamples(self) -> bool:
        request = self.method.request
        if self._must_resample:
            return True
        if request.resamples is not None:
            return request.resamples
        is_two_way = len(self.sampling.clusters or ()) > 1
        return bool(self._weakness) and self._is_quick and not (is_two_way or request.sets_density)

    @property
    def _is_quick(self) -> bool:
        design = self.design
        is_dense = non_zeros(design.matrix) is None
        columns = design.width if is_dense else _SPARSE_COLUMNS
        return bool(len(design) * max(columns, _FEWEST_COLUMNS) ** 2 <= _MOST_WORK)

    @property
    def whole_units(self) -> Groups | None:
        """Those within which the errors see no variation. Blocks that are drawn overlap."""
        return self.sampling.clusters if self.resamples else self.sampling.groups

    @property
    def in_words(self) -> str:
        """With its reason, for the summary."""
        request = self.method.request
        sampling = self.sampling
        if self.design.replicates is not None:
            return "the replicate weights, since they were given"
        is_dated = sampling.times is not None
        is_grouped = sampling.clusters is not None or self.design.strata is not None
        unit = "clusters" if sampling.clusters else "rows"
        if is_dated:
            dates = self.design.dates()
            unit = "blocks of rows" if dates is None else f"blocks of dates in {dates.source}"
        if not self.method.has_sandwich:
            return f"a bootstrap of {unit}, since the response is censored"
        if self.resamples:
            return f"a bootstrap of {unit}, since {self._weakness or '`draws` or `boot` was given'}"
        sandwich = f"a sandwich by {unit}" if is_dated or is_grouped else "a kernel sandwich"
        if request.sets_density:
            return f"{sandwich}, since `bandwidth` was given"
        if len(sampling.clusters or ()) > 1:
            is_given = len(self.design.clusters or ()) > 1
            cause = "a bootstrap takes only one way" if is_given else "the units share shocks"
            return f"a sandwich by two ways of clustering, since {cause}"
        if request.resamples is False:
            return f"{sandwich}, since a bootstrap is erratic at the ends of a smooth"
        if self._weakness:
            return f"{sandwich}: {self._weakness}, but a bootstrap would be slow"
        return f"{sandwich}, since many {unit} stand behind every coefficient"
