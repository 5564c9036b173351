"""`CellStyle`: formats estimates for a table, with stars, and errors or intervals under them.

It serves both `coefficient_table` and the summary of a fit at several quantiles.

Each fit is an `EstimateTable` of `qavg.results.description`, which also explains the "nearest
plane". Its `table` has the columns of `tidy`, with errors and intervals only if the fit has them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import get_args

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import Below
from qavg.results.description import EstimateTable
from qavg.results.summary import DIGITS, cell

USUAL_STARS = (0.1, 0.05, 0.01)
_COLUMNS = {"errors": "std_error", "t": "statistic", "p": "p_value"}  # as `tidy` has them
_WORDS = {"errors": "Standard errors", "t": "t statistics", "p": "p-values"}


@dataclass(frozen=True, kw_only=True)
class CellStyle:
    """The options of a table's cells, and the methods that apply them."""

    below: Below | None = "errors"  # what stands under each estimate
    # Significance levels, the largest first. A p-value gets a star for each that it is below.
    stars: Sequence[float] = ()
    alpha: float = 0.05
    digits: int = DIGITS
    nan_text: str = "nan"  # the text for NaN

    @staticmethod
    def checked(below: Below | None, stars: list[float], alpha: float, digits: int) -> "CellStyle":
        """The style of `coefficient_table`, from its arguments."""
        checks.tail_probability(alpha)
        return CellStyle(
            below=None if below is None else checks.choice("below", below, get_args(Below)),
            stars=sorted(set(stars), reverse=True),
            alpha=alpha,
            digits=checks.count("digits", digits, 0),
            nan_text="n/a",
        )

    def number(self, value: object) -> str:
        """Format a value with `digits` decimals.

        A number other than 0 that is below 10^-digits in size gets more decimals, or an exponent,
        so that it shows a non-zero digit.
        """
        if not isinstance(value, float):
            return cell(value)
        if np.isnan(value):
            return self.nan_text
        is_small = 0 < abs(value) < 10.0**-self.digits
        return cell(value, max(self.digits, DIGITS) if is_small else self.digits)

    def body(self, fits: Sequence[EstimateTable], names: list[str]) -> pd.DataFrame:
        """The cells as text, with a column for each fit and a row for each of `names`.

        An unnamed row follows a coefficient if any fit has an error or an interval for it.
        """
        estimates = [self._estimates(fit.table) for fit in fits]
        below = [self._under(fit.table) for fit in fits]
        index = []
        rows = []
        for name in names:
            index.append(name)
            rows.append([cells.get(name, "") for cells in estimates])
            under = [cells.get(name, "") for cells in below]
            if any(under):
                index.append("")
                rows.append(under)
        return pd.DataFrame(rows, index, range(len(fits)))

    def notes(self, fits: Sequence[EstimateTable], names: list[str]) -> list[str]:
        """The notes that explain the parentheses, brackets and stars of `body`."""
        tables = [fit.table for fit in fits if fit.table.index.isin(names).any()]
        kinds = {self._kind_below(table) for table in tables}
        notes = [f"{_WORDS[kind]} are in parentheses." for kind in _WORDS if kind in kinds]
        if "intervals" in kinds:
            notes.append(f"{100 * (1 - self.alpha):g}% confidence intervals are in brackets.")
        if self.stars:
            marks = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self.stars, 1)]
            notes.append(f"{', '.join(marks)}.")
            if not all("p_value" in table for table in tables):
                notes.append("A fit without standard errors has no stars.")
        if any(fit.about.is_nearest_plane for fit in fits):
            notes.append("For hinges, stack and auto, these are the nearest plane's coefficients.")
        return notes

    def _estimates(self, table: pd.DataFrame) -> dict[str, str]:
        """One fit's estimates as text with their stars, by name."""
        counts = np.zeros(len(table), int)
        if "p_value" in table:
            counts = (table["p_value"].to_numpy()[:, None] < np.array(self.stars)).sum(axis=1)
        each = zip(table.index, table["estimate"], counts, strict=True)
        return {name: self.number(value) + "*" * int(count) for name, value, count in each}

    def _kind_below(self, table: pd.DataFrame) -> Below | None:
        """What goes under a fit's estimates: `below` if it has that, or else any intervals."""
        if self.below is None or _COLUMNS.get(self.below) in table:
            return self.below
        return "intervals" if "lower" in table else None

    def _under(self, table: pd.DataFrame) -> dict[str, str]:
        """The text under each of one fit's estimates, by name; none under a NaN."""
        kind = self._kind_below(table)
        if kind is None:
            return {}
        if kind == "intervals":
            ends = zip(table["lower"], table["upper"], strict=True)
            cells = [f"[{self.number(lower)}, {self.number(upper)}]" for lower, upper in ends]
        elif kind == "p":  # a tiny one needs no exponent
            cells = [f"({value:.{self.digits}f})" for value in table["p_value"]]
        else:
            cells = [f"({self.number(value)})" for value in table[_COLUMNS[kind]]]
        return dict(compress(zip(table.index, cells, strict=True), table["estimate"].notna()))
