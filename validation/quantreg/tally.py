"""What the parts share: the R loops, and a table of the largest differences."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qavg.exceptions import InferenceWarning
from validation.report import Report, Unavailable
from validation.rlink import r


def load_loops(*packages: str) -> None:
    """Define the functions of loops.R and models.R, and make sure of further R packages."""
    # R's kinds of error are compared on all data, also where their assumptions fail.
    warnings.filterwarnings("ignore", ".*Use se='auto'", InferenceWarning)
    # Most R code here runs once, so compiling it costs more than it saves.
    for name in ("loops.R", "models.R"):
        r("compiler::enableJIT(0); source(path); 0", path=str(Path(__file__).with_name(name)))
    for package in packages:
        if not r("nzchar(system.file(package = package))", package=package)[0]:
            raise Unavailable(f'R lacks {package}; in R, run install.packages("{package}").')


def difference(ours: Any, theirs: Any, scale: Any = None) -> float:
    """The largest difference over `scale`, which by default is the largest of R's values.

    It is infinite if the shapes, or the places of missing values, do not match.
    """
    ours, theirs = (np.squeeze(np.asarray(values, float)) for values in (ours, theirs))
    if ours.shape != theirs.shape or (np.isnan(ours) != np.isnan(theirs)).any():
        return np.inf
    scale = np.nanmax(np.abs(theirs)) if scale is None else np.abs(np.squeeze(scale))
    with np.errstate(all="ignore"):
        gaps = np.where((ours == theirs) | np.isnan(theirs), 0.0, np.abs(ours - theirs) / scale)
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())


class Tally:
    """Differences by quantity, each of which is held to one limit."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.found: dict[str, list[tuple[float, str]]] = defaultdict(list)
        self.skipped: Counter[str] = Counter()

    def add(self, quantity: str, case: str, ours: Any, theirs: Any, scale: Any = None) -> None:
        self.found[quantity].append((difference(ours, theirs, scale), case))

    def skip(self, quantity: str) -> None:
        """Count a case that has no single right answer."""
        self.found.setdefault(quantity, [])
        self.skipped[quantity] += 1

    def write(self, report: Report, unbarred: Collection[str] = ()) -> None:
        """Print the table, and check each quantity but those that are only reported."""
        rows = [
            (name, len(found), self.skipped[name], *max(found, default=(np.inf, "none compared")))
            for name, found in self.found.items()
        ]
        columns = ["quantity", "compared", "not unique", "largest relative difference", "at"]
        table = pd.DataFrame(rows, columns=columns)
        report.table(table if self.skipped else table.drop(columns="not unique"), ".1e")
        for name, _, _, largest, _ in rows:
            if name not in unbarred:
                report.check(
                    largest <= self.limit, f"{name}: {largest:.1e}, limit {self.limit:.0e}"
                )
