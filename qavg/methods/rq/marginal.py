"""Average marginal effects. They are linear in the coefficients, so the delta method is exact."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import Names, Table
from qavg.data.changes import ChangeCalculator
from qavg.exceptions import ArgumentError
from qavg.methods.rq.errors import RegressionInference
from qavg.results import estimates


def marginal_effects(
    inference: RegressionInference, newdata: Table | None, variables: Names | None, alpha: float
) -> pd.DataFrame:
    checks.tail_share(alpha)
    model = inference.model
    with model.working("marginal effects"):
        changer = ChangeCalculator(model.design, newdata)
        changes = [each for name in _chosen(changer, variables) for each in changer.changes(name)]
        effects, uncertainty = inference.effects(changes)

    # A column without a coefficient is predicted as 0, which is no estimate of its effect.
    is_unknown = [
        np.isnan(change.offset) or change.mean[~model.fit.kept[change.columns]].any()
        for change in changes
    ]
    table = pd.DataFrame(
        {
            "term": [change.variable for change in changes],
            "contrast": [change.contrast for change in changes],
            "tau": model.fit.tau,
            "estimate": np.where(is_unknown, np.nan, effects + [each.offset for each in changes]),
        }
    )
    errors = np.where(is_unknown, np.nan, uncertainty.errors)
    return estimates.with_inference(table, replace(uncertainty, errors=errors), alpha)


def _chosen(changer: ChangeCalculator, variables: Names | None) -> list[str]:
    known = changer.variables
    if not known:
        raise ArgumentError("The model has no variable that could change; add a term.")
    names = known if variables is None else checks.names(variables)
    for name in names or [""]:
        if name not in known:
            raise ArgumentError(
                f"`variables` names {name!r}, which is no column that the terms use, outside the "
                f"fixed effects.{checks.suggestion(name, known)}"
            )
    return names
