"""Refuses to save, unasked, fits whose coefficients give the training rows away.

An exact fit passes through as many rows as it has coefficients. Fits at neighbouring quantiles
share most of those, and a row that lies on enough of their planes is where they all meet.
"""

from collections.abc import Sequence

import numpy as np

from qavg.core import violations
from qavg.exceptions import StorageError
from qavg.results.model import AnyModel

_FEW_ROWS = 10  # so many are let pass, as the few values that any model's numbers may be
_FEW_SHARE = 0.05
_REMEDY = "Save fewer quantiles; or, if its readers may see the data, pass reveal_rows=True."


def refuse_process() -> None:
    raise StorageError(
        "The fits at every quantile meet in the training rows, so that many of those can be read "
        f"back from the file. {_REMEDY}"
    )


def refuse_many(models: Sequence[AnyModel]) -> None:
    """For the fits of one design at several quantiles."""
    design = models[0].design
    if len(models) <= max(_FEW_ROWS, design.width):
        return
    unit = violations.typical(design.y)
    planes = {model.fit.rule.coef.tobytes(): model for model in models}
    through = np.zeros(len(design), np.int64)
    for model in planes.values():
        through += violations.sides(design.y, design.y - model.resid - model.shift, unit) == 0
    rows = np.flatnonzero(through >= design.width)
    revealed = len(
        np.unique(np.column_stack([design.matrix.take(rows).dense(), design.y[rows]]), axis=0)
    )
    if revealed > max(_FEW_ROWS, _FEW_SHARE * len(design)):
        raise StorageError(
            f"These {len(models)} fits meet in {revealed} of the {len(design)} training rows, "
            f"which can then be read back from the file. {_REMEDY}"
        )
