"""Whether a user's function fitted what it was asked to."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.exceptions import ArgumentError
from qavg.results.base import Result, model_of

_GLANCE = 5  # responses that show whether a method fitted the right column


def check_target(fit: object, response: Floats, name: object, tau: float | None) -> None:
    """Only a result of this package can tell."""
    if not isinstance(fit, Result):
        return
    design = model_of(fit).design
    if fit.tau != tau or not np.isin(design.response[-_GLANCE:], response).all():
        raise ArgumentError(
            f"it fitted {design.response_name!r} at tau={fit.tau}, but is scored on "
            f"{name!r} at tau={tau}. Pass on the formula's response, and tau."
        )
