"""`ConstrainedResult`, the result of `rq` with `constraints` or `noncrossing`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.lazy import lazy
from qavg.methods.rq.constrained.inference import ConstrainedInference
from qavg.methods.rq.result import RQResult
from qavg.results.estimates import Tables


@dataclass(frozen=True, eq=False, repr=False)
class ConstrainedResult(RQResult):
    """A linear quantile regression under constraints, or one of several that do not cross.

    Standard errors are those of a separate fit with the equalities alone. An interval covers that
    fit's interval too, and is cut to the values that the constraints allow. There is no test of a
    value that they rule out, nor of a coefficient that they fix.
    """

    _attributes_to_save = ["constraints"]
    _attributes_for_r = ["constraints"]

    @property
    def constraints(self) -> pd.DataFrame:
        """A row a constraint: its `slack`, which is how far it is from failing, and if it `binds`.

        A constraint binds if its slack is 0, as an equality's always is.
        """
        constraints = self._inference.method.constraints
        fit = self._inference.fit
        slack = np.where(fit.binds, 0.0, constraints.linear.slack(fit.rule.coef))
        index = pd.Index(constraints.texts, dtype=object, name="constraint")
        return pd.DataFrame({"slack": slack, "binds": slack == 0}, index)

    @lazy
    def _inference(self) -> ConstrainedInference:
        return ConstrainedInference(self._model)

    @property
    def _has_r_class(self) -> bool:
        return False

    def _r_names(self) -> list[str]:
        has_none = self.constraints.empty
        return [name for name in super()._r_names() if not (has_none and name == "constraints")]

    def _estimator(self) -> str:
        method = self._inference.method
        kinds = {"constrained": method.constraints.texts, "non-crossing": method.links_quantiles}
        return ", ".join(kind for kind, applies in kinds.items() if applies) or "rq"

    def _tables(self) -> Tables:
        table = self.constraints.rename_axis(None)
        binds = table["binds"].map({True: "yes", False: "no"})
        return [("Constraints", table.assign(binds=binds))] if len(table) else []

    def _tables_beside(self, fits: Sequence["ConstrainedResult"]) -> Tables:
        slacks = pd.DataFrame({f"{fit.tau:g}": fit.constraints["slack"].to_numpy() for fit in fits})
        table = slacks.set_axis(self.constraints.index).rename_axis(None)
        return [("Constraints: slack, which is 0 where one binds", table)] if len(table) else []
