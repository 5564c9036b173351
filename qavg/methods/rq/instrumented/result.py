"""`IVResult`, the result of `rq` with instruments at one quantile."""

import math
from dataclasses import dataclass

import pandas as pd

from qavg.core import checks
from qavg.core.lazy import lazy
from qavg.core.types import ShowProgress
from qavg.exceptions import InferenceWarning, _warn
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.methods.rq.instrumented.algorithm import InstrumentedFit, InverseQuantileRegression
from qavg.methods.rq.instrumented.inference import InstrumentedInference
from qavg.methods.rq.result import RQResult
from qavg.model.model import Facts, Model
from qavg.results.fitted.bootstrap import Bootstrap
from qavg.results.summary import cell

_MOST_LISTED = 5  # roots in a note
_OF_THE_LOSS = ("Check loss", "Pseudo R-squared", "AIC", "BIC")  # this fit minimises no loss


@dataclass(frozen=True, eq=False, repr=False)
class IVResult(RQResult):
    """A quantile regression with instruments.

    A prediction is the quantile that the response would have if the endogenous regressors were set
    to a row's values. The fit minimises no loss, so `prsquared`, `llf`, `aic` and `bic` are NaN.
    """

    _model: Model[InverseQuantileRegression, InstrumentedFit]
    _attributes_to_save = ["first_stage", "is_weak", "roots"]
    _attributes_for_r = ["bse", "first_stage", "is_weak"]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength for each endogenous column, as effective F statistics.

        `F` is that of the least squares first stage, and `F near the fit` that among the rows which
        determine this quantile. Both allow for the sample's weights, clusters and strata.
        """
        statistics = self._inference.first_stage
        return pd.DataFrame(statistics, self._endogenous, ["F", "F near the fit"], copy=True)

    @property
    def is_weak(self) -> bool:
        """Whether `first_stage` is too low for t intervals, or the root is not unique.

        With one instrument, the limits are an `F` of 100, and one of 10 near the fit.
        """
        return self._inference.is_weak

    @property
    def roots(self) -> pd.DataFrame:
        """The roots of the estimating equation that were found, a row each; the estimate is first.

        Roots within about a standard error of each other count as one.
        """
        return pd.DataFrame(self._inference.roots, columns=self._endogenous, copy=True)

    def confidence_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """The endogenous coefficients' confidence set that holds however weak the instruments are.

        It has the values that a test at the level alpha does not reject (Chernozhukov and Hansen
        2008), as rows of `lower` and `upper`. For one coefficient there may be several rows, with
        infinite ends. For two, each has one row that spans its values. With more instruments
        than effects, there is no row if every value is rejected: the instruments then disagree.
        """
        checks.tail_probability(alpha)
        inference = self._inference
        test = inference.test
        places = [inference.names.index(name) for name in self._endogenous]
        offsets = test.limits(alpha)[places] if len(places) > 1 else test.pieces(places[0], alpha)
        names = self._endogenous if len(places) > 1 else self._endogenous * len(offsets)
        ends = pd.DataFrame(offsets + inference.coef[places, None], names, ["lower", "upper"])
        return ends[ends["lower"] <= ends["upper"]]

    def bootstrap(
        self,
        draws: int = DEFAULT_DRAWS,
        *,
        block: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: ShowProgress | None = None,
    ) -> Bootstrap:
        """As `Result.bootstrap`, with a warning if the instruments are weak."""
        if self.is_weak:
            _warn(
                "The instruments are weak at this quantile, so the bootstrap's intervals may cover "
                "too rarely. Read the fit's own conf_int(), or confidence_set().",
                InferenceWarning,
            )
        return super().bootstrap(draws, block=block, seed=seed, n_jobs=n_jobs, progress=progress)

    @property
    def prsquared(self) -> float:
        """NaN."""
        return math.nan

    @property
    def llf(self) -> float:
        """NaN."""
        return math.nan

    @lazy
    def _inference(self) -> InstrumentedInference:
        return InstrumentedInference(self._model)

    @property
    def _endogenous(self) -> list[str]:
        return [self._design.names[column] for column in self._model.fit.equation.endogenous]

    @property
    def _has_r_class(self) -> bool:
        return False

    def _estimator(self) -> str:
        return "rq, instruments"

    def _facts(self) -> Facts:
        facts: Facts = [("Instruments", int(self._model.fit.equation.is_used.sum()))]
        if self._has_intervals:
            for name, (overall, near) in self.first_stage.iterrows():
                of_column = f", {name}" if len(self._endogenous) > 1 else ""
                facts.append((f"First-stage F{of_column}", f"{overall:.1f}"))
                facts.append((f"F near the fit{of_column}", f"{near:.1f}"))
        return [*facts, *(fact for fact in super()._facts() if fact[0] not in _OF_THE_LOSS)]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        roots = self._inference.roots
        if len(roots) > 1:
            texts = [" and ".join(map(cell, root.tolist())) for root in roots]
            listed = checks.first_few(texts, _MOST_LISTED)
            notes.append(
                f"The estimating equation has several roots: {listed}. The estimate is the first "
                "that a search from the plain regression meets."
            )
        if self._has_intervals and self.se == "auto" and self.is_weak:
            pieces = self.confidence_set()
            if pieces.empty:
                notes.append("That test rejects every value at 5%, so the instruments disagree.")
            elif len(self._endogenous) == 1 and len(pieces) > 1:
                notes.append("The interval spans values that it rejects; see confidence_set().")
        return notes
