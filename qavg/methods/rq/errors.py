"""One regression's inference, computed when first asked for."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.frames.timeline import warn_if_shuffled
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.spread import estimate
from qavg.methods.rq.algorithm import RQ, RQFit
from qavg.results.model import Model


@dataclass(frozen=True, eq=False)
class Inference:
    """Its arrays have an entry for each column that has a coefficient."""

    model: Model[RQ, RQFit]

    @property
    def request(self) -> Request:
        return self.model.method.request

    @lazy
    def problem(self) -> Problem:
        design = self.model.design
        fit = self.model.fit
        kept = fit.solution.kept
        return Problem(
            X=design.matrix.dense(None if kept.all() else np.flatnonzero(kept)),
            y=design.y,
            weights=design.weights,
            tau=fit.tau,
            solution=fit.solution,
        )

    @property
    def coef(self) -> Floats:
        return self.model.fit.solution.kept_coef

    @property
    def names(self) -> list[str]:
        kept = np.flatnonzero(self.model.fit.solution.kept)
        return [self.model.design.names[column] for column in kept]

    @property
    def df_resid(self) -> int:
        return len(self.model.design) - len(self.coef)

    @lazy
    def spread(self) -> Spread | str:
        """The covariance, or the reason that there is none."""
        design = self.model.design
        if self.request.kind == "hac":
            warn_if_shuffled(design.used_data, "se='hac'")
        try:
            with self.model.working("standard errors"):
                return estimate(design, self.problem, self.request, self.model.method.runner)
        except InferenceError as error:
            return str(error)

    @property
    def has_intervals(self) -> bool:
        if self.request.kind == "rank":
            return len(self.coef) > 1 and bool(self.model.fit.solution.resid.any())
        return isinstance(self.spread, Spread)

    @property
    def df(self) -> int:
        """Of the t distribution."""
        return self.spread.df if isinstance(self.spread, Spread) else 1

    def spread_or_raise(self) -> Spread:
        if isinstance(self.spread, str):
            raise InferenceError(self.spread)
        if self.spread.doubt:
            _warn(self.spread.doubt, InferenceWarning)
        return self.spread

    def spread_or_nan(self) -> Spread:
        if isinstance(self.spread, Spread):
            return self.spread_or_raise()
        _warn(self.spread, InferenceWarning)
        return Spread(root=np.full((1, len(self.coef)), np.nan), df=1, label="none")

    def by_column(self, values: Floats, name: str) -> pd.Series:
        """Values by the name of every column, with NaN for one that has no coefficient."""
        full = np.full(self.model.design.width, np.nan)
        full[self.model.fit.solution.kept] = values
        return pd.Series(full, self.model.design.names, name=name)


def asking(model: Model[RQ, RQFit], request: Request) -> Model[RQ, RQFit]:
    """The same fit with other standard errors. Its bootstrap follows their clusters."""
    return replace(
        model,
        method=replace(model.method, request=request),
        design=replace(model.design, clusters=request.clusters),
    )
