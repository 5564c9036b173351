"""Refuses to save fits whose coefficients reveal training rows, unless `reveal_rows=True`.

A quantile regression with p coefficients is a plane through p rows. Fits at neighbouring quantiles
share most of those rows. So a row that lies on p different planes can be recovered from the
coefficients alone, as the point where the planes meet.

A threshold model has a like fault: its fits at neighbouring thresholds differ by one row, which
their coefficients can reveal. The model counts those rows itself, in `revealed_rows`.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from qavg.core import violations
from qavg.core.arrays import Floats
from qavg.data.design.design import Design
from qavg.exceptions import StorageError
from qavg.model.model import AnyModel

FEW_ROWS = 10  # so many revealed rows are allowed, since any fit may reveal a few values
_FEW_SHARE = 0.05  # for fits at several quantiles, this share of the rows is allowed too
_IF_ALLOWED = "if its readers may see the data, pass reveal_rows=True."
_REMEDY = f"Save fewer quantiles; or, {_IF_ALLOWED}"
_FOR_A_PICKLE = "To pickle an estimator, pass that to qavg.sklearn.without_rows first."


def refuse_process() -> None:
    """Refuse the whole quantile process, tau="all"."""
    raise StorageError(
        "The fits at every quantile meet in the training rows, so that many of those can be read "
        f"back from the file. {_REMEDY}"
    )


def refuse_thresholds(revealed: int) -> None:
    """Refuse a threshold model from which more than a few rows can be recovered."""
    if revealed > FEW_ROWS:
        raise StorageError(
            f"The fits at neighbouring thresholds differ by one row, so that {revealed} training "
            f"rows can be read back from the file. Give a coarser `grid`; or, {_IF_ALLOWED}"
        )


def refuse_many(models: Sequence[AnyModel]) -> None:
    """Refuse fits of one design at several quantiles, if their planes meet in too many rows."""
    design = models[0].design
    if len(models) <= max(FEW_ROWS, design.width):
        return
    fitted = [design.y - model.resid - model.shift for model in models]
    # A stack also saves each model that it averages. Each item is one such model at all quantiles.
    members = zip(*(model.fit.member_values(design) for model in models), strict=True)
    revealed = max(_meeting_rows(design, each) for each in [fitted, *members])
    if revealed > max(FEW_ROWS, _FEW_SHARE * len(design)):
        raise StorageError(
            f"These {len(models)} fits meet in {revealed} of the {len(design)} training rows, "
            f"which can then be read back from the file. {_REMEDY} {_FOR_A_PICKLE}"
        )


def _meeting_rows(design: Design, fitted: Sequence[Floats]) -> int:
    """The number of distinct rows on at least p different planes, from their fitted values."""
    unit = violations.typical_magnitude(design.y)
    # For each distinct plane, the rows that lie on it.
    on_planes = {
        tuple(np.flatnonzero(violations.residual_signs(design.y, values, unit) == 0))
        for values in fitted
    }
    planes_through = np.bincount(np.fromiter(chain(*on_planes), np.int64), minlength=len(design))
    rows = np.flatnonzero(planes_through >= design.width)
    table = np.column_stack([design.matrix.take(rows).dense(), design.y[rows]])
    return len(np.unique(table, axis=0))
