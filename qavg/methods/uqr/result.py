"""`UQRResult`, the result of `uqr` at one quantile."""

from dataclasses import dataclass

from qavg.core.lazy import lazy
from qavg.data.design.recipe import Recipe
from qavg.inference import collinearity
from qavg.methods.distributional.inference import EffectFit
from qavg.methods.distributional.result import EffectResult
from qavg.methods.uqr.algorithm import RIFRegression
from qavg.model.model import Facts


@dataclass(frozen=True, eq=False, repr=False)
class UQRResult(EffectResult):
    """An unconditional quantile regression. A column that depends on others has NaN."""

    _fit: EffectFit[RIFRegression]
    _attributes_for_r = ["quantile", "density", "bandwidth"]

    @property
    def quantile(self) -> float:
        """The response's quantile over all the rows."""
        return self._quantile_and_density[0]

    @property
    def density(self) -> float:
        """The response's estimated density at that quantile."""
        return self._quantile_and_density[1]

    @property
    def bandwidth(self) -> float:
        """The standard deviation of the Gaussian kernel behind `density`."""
        return self._fit.estimator.bandwidth

    @lazy
    def _quantile_and_density(self) -> tuple[float, float]:
        quantiles, densities = self._fit.estimator.quantiles_and_densities(self._design.weights)
        return float(quantiles[self._place]), float(densities[self._place])

    @property
    def _recipe(self) -> Recipe:
        return self._design.recipe

    def _facts(self) -> Facts:
        return [
            ("Response's quantile", self.quantile),
            ("Density there", self.density),
            ("Bandwidth", self.bandwidth),
        ]

    def _notes(self) -> list[str]:
        dropped = collinearity.dropped_note(self._design, self._fit.estimator.kept, predicts=False)
        return [*filter(None, [dropped]), *super()._notes()]
