"""`CAViaRResult`: the coefficients, their standard errors, and the news impact curve.

The quantile follows ``q[t] = decay * q[t - 1] + x[t] @ g + news[t - 1] @ b``, where the news is the
size of the response (see `recursion`). The fit's `rule` holds g as `slopes` and b as `impacts`,
with a row for each decay that is averaged.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core import violations
from qavg.core.lazy import lazy
from qavg.core.types import Vector
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.frames.columns import as_numbers, read_column
from qavg.inference.covariance import Covariance
from qavg.inference.intervals import Uncertainty
from qavg.methods.caviar import covariance
from qavg.methods.caviar.algorithm import CAViaR, CAViaRFit
from qavg.methods.caviar.recursion import news_of
from qavg.model.model import Facts, Model
from qavg.results.estimates import InferenceResult
from qavg.results.fitted.series import SeriesResult
from qavg.results.plots import canvas
from qavg.results.saving.records import SavedInference, SaveOptions, outcome_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 101  # an odd number, so that one of them is 0
_CURVE_REACH = 0.995  # the quantile of the absolute responses at which the news impact curve ends


@dataclass(frozen=True, eq=False, repr=False)
class CAViaRResult(InferenceResult, SeriesResult):
    """A quantile that follows a recursion. Standard errors are computed when first asked for.

    `predict(newdata)` carries it on through later rows, and a row's own response never enters its
    prediction. After a fit to ``(y, X)``, give the new responses as ``y=``.

    The decay has no standard error if it was given, or is at an end of its range, and an average
    over decays has none at all. `pvalues` are two-sided, where those of Engle and Manganelli (2004)
    are one-sided.
    """

    _model: Model[CAViaR, CAViaRFit]
    _attributes_to_save = ["decay", "decay_weights", "profile"]
    _attributes_for_r = ["decay"]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._model.fit.tau

    @property
    def params(self) -> pd.Series:
        """The coefficients of the formula's columns, the `decay`, and those of the news.

        For an average over decays, they are the averaged coefficients. One that depends on
        earlier ones is NaN.
        """
        # `kept` marks the independent columns, and lacks the decay. `places` puts the rule's
        # coefficients in the order of `params`.
        is_kept = np.insert(self._model.fit.kept, self._design.width, True)
        return super().params.where(is_kept[self._model.places])

    @property
    def decay(self) -> float:
        """The coefficient of the last quantile."""
        return float(self.params["decay"])

    @property
    def decay_weights(self) -> pd.Series:
        """The weight of each decay that has any."""
        rule = self._model.fit.rule
        return pd.Series(rule.weights, pd.Index(rule.decays, name="decay"), name="weight")

    @property
    def profile(self) -> pd.Series:
        """The least `objective` at each decay that was tried."""
        fit = self._model.fit
        decays = pd.Index(fit.profile_decays, name="decay")
        return pd.Series(fit.profile_losses, decays, name="objective")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients; NaN, with a warning, if there is none."""
        labels = self._model.labels
        return pd.DataFrame(self._cov_or_nan().matrix(), labels, labels)

    def news_impact(self, values: Vector | None = None) -> pd.Series:
        """The next quantile after each of these responses; by default, over their usual range.

        The last quantile and the predictors are held at their means in the sample.
        """
        design = self._design
        rule = self._model.fit.rule
        if values is None:
            reach = np.quantile(np.abs(design.y), _CURVE_REACH)
            last = reach * np.linspace(-1, 1, _CURVE_POINTS)
        else:
            given = pd.Series(np.ravel(np.array(values)))
            last = as_numbers(read_column(given, "values"), "values")
        # The recursion runs on quantiles without `shift`, the constant that calibration adds.
        fitted = design.y - self._model.resid - self.shift
        column_means = np.average(design.matrix.dense(), axis=0, weights=design.weights)
        mean_quantile = np.average(fitted, weights=design.weights)
        baseline = rule.slopes @ column_means + rule.decays * mean_quantile
        curve = rule.weights @ (baseline[:, None] + rule.impacts @ news_of(last, rule.model))
        index = pd.Index(last, name=design.response_name)
        return pd.Series(curve + self.shift, index, name="next quantile")

    def plot_news_impact(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `news_impact`; returns the Axes."""
        curve = self.news_impact()
        last = f"last {self._design.response_name}"
        ax = canvas.axes(ax, last, "next quantile", self._heading())
        ax.plot(curve.index, curve.to_numpy())
        return ax

    @lazy
    def _cov(self) -> Covariance | str:
        """The covariance in the order of `params`; or a message that says why there is none."""
        model = self._model
        try:
            with model.working("standard errors"):
                cov = covariance.estimate_covariance(self._design, model.method, model.fit)
        except InferenceError as error:
            return str(error)
        return cov.of_combinations(np.eye(len(model.labels))[:, model.places])

    def _cov_or_nan(self) -> Covariance:
        """The covariance; or, with a warning, one of NaN."""
        if isinstance(self._cov, Covariance):
            return self._cov
        _warn(self._cov, InferenceWarning)
        return Covariance.unknown(len(self._model.labels))

    def _uncertainty(self) -> Uncertainty:
        return self._cov_or_nan().uncertainty()

    @property
    def _has_intervals(self) -> bool:
        return isinstance(self._cov, Covariance)

    def _with_inference(self, tidy: pd.DataFrame, alpha: float) -> pd.DataFrame:
        is_average = self._model.method.decay == "average"
        return tidy if is_average else super()._with_inference(tidy, alpha)

    def _kind_of_errors(self) -> str:
        return "" if isinstance(self._cov, str) else self._cov.kind

    def _saved_inference(self, options: SaveOptions) -> SavedInference:
        covariance = outcome_of(self.cov_params)
        if isinstance(self._cov, str):
            return SavedInference(df=1, covariance=covariance)
        cov = self._cov
        return SavedInference(df=cov.df, adjustment=cov.adjustment, covariance=covariance)

    def _facts(self) -> Facts:
        design = self._design
        method = self._model.method
        fitted = design.y - self._model.resid
        return [
            ("Model", method.model),
            ("Decay", method.decay if isinstance(method.decay, str) else "given"),
            *([] if isinstance(self._cov, str) else self._cov.facts()),
            ("Check loss", self.objective),
            ("Violation rate", violations.rate(design.y, fitted, self.tau, design.weights)),
        ]

    def _notes(self) -> list[str]:
        model = self._model
        notes = ["The news is the size of the last response. The quantile keeps its own sign."]
        if model.fit.is_binding:
            notes.append(
                "The fit is held at a bound, which keeps the quantile on its side of the centre."
            )
        if isinstance(self._cov, str):
            return [*notes, self._cov]
        if model.method.decay == "best" and not covariance.is_decay_estimated(
            model.method, model.fit
        ):
            notes.append("The decay is at an end of its range; the errors take it as known.")
        return [*notes, *self._cov.notes]
