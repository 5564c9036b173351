"""The term qss(), a quantile smoothing spline (Koenker, Ng and Portnoy 1994), as in quantreg.

In the design matrix the term is only its variable, unchanged. `SmoothOptions` records the penalty
and the shape constraint, from which the estimator builds the spline.
"""

from dataclasses import dataclass

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.stored import stored

_DIRECTIONS = {"I": 1, "D": -1}
_CURVATURES = {"V": 1, "C": -1}
_WORDS = {"I": "increasing", "D": "decreasing", "V": "convex", "C": "concave"}
_CONSTRAINTS = ("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD")  # quantreg's


@stored("smoothing")
@dataclass(frozen=True, kw_only=True)
class SmoothOptions:
    """What a formula asks of a smooth."""

    penalty: float | None  # quantreg's lambda; None if it is to be chosen
    constraint: str  # one of _CONSTRAINTS, whose letters _WORDS explains; "N" is none

    @property
    def direction(self) -> int:
        """1 if the smooth must increase, -1 if it must decrease, and otherwise 0."""
        return _DIRECTIONS.get(self.constraint[-1], 0)

    @property
    def curvature(self) -> int:
        """1 if the smooth must be convex, -1 if it must be concave, and otherwise 0."""
        return _CURVATURES.get(self.constraint[0], 0)

    @property
    def in_words(self) -> str:
        return ", ".join(_WORDS.get(letter, "none") for letter in self.constraint)

    def apply(self, x: Floats) -> Floats:
        return x


def qss(x: Floats, constraint: str = "N", lambda_: float | None = None) -> SmoothOptions:
    """Check and record the options of a smooth of x."""
    if constraint not in _CONSTRAINTS:
        words = ", ".join(f"{letter!r} ({word})" for letter, word in _WORDS.items())
        raise ValueError(
            f"constraint must be 'N' (none), {words}, or one of the pairs "
            f"{', '.join(_CONSTRAINTS[-4:])}; a number goes in lambda="
        )
    if lambda_ is not None and not (checks.is_number(lambda_) and lambda_ >= 0):
        raise ValueError(
            "lambda must be one finite number of at least 0; leave it out to choose it"
        )
    return SmoothOptions(penalty=None if lambda_ is None else float(lambda_), constraint=constraint)
