"""What `auto` asks of a series."""

from dataclasses import replace

import numpy as np

from qavg.data.course import as_one_series
from qavg.data.design import Design
from qavg.ensemble.origins import require_rows
from qavg.exceptions import DataWarning, FormulaError, _warn

_USER = "auto(series=True)"
_COPIES = 3  # of the columns: dense, in an earlier part, and in the solver
_BULK = 0.9  # of the responses that are not at the median
_GROSS = 40  # times the reach of those; the crash of 1987 was about 15


def checked_series(design: Design) -> Design:
    """With weights of which only the ratios matter, as on a table."""
    design = as_one_series(design, _USER)
    if not design.intercept:
        raise FormulaError(
            f"{_USER} follows the level of the series, so it needs an intercept. Leave out "
            "intercept=False, and any '0 +' or '- 1' in the formula."
        )
    require_rows(design, 1, _USER)
    design.require_copies(_COPIES, _USER)
    _warn_of_gross_outlier(design)
    return replace(design, counted=False)


def _warn_of_gross_outlier(design: Design) -> None:
    """A weighted mean remembers one for hundreds of rows, where a quantile would ignore it."""
    distances = np.abs(design.y - np.median(design.y))
    if not distances.any():
        return
    row = int(distances.argmax())
    if distances[row] > _GROSS * np.quantile(distances[distances > 0], _BULK, method="lower"):
        _warn(
            f"{design.response_name!r} is {design.response[row]:g} at {design.index[row]}, far "
            "beyond its other values, and will sway the level and the volatility long after. If "
            "it is an error, or will not recur, make it NaN.",
            DataWarning,
        )
