"""Each random formula must agree with R, be refused, or differ in a way that the manual lists."""

import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from qavg.data.building.build import DataOptions, build
from qavg.exceptions import QavgError, QavgWarning
from validation.formulas import grammar, tables
from validation.report import Report
from validation.rlink import r, robjects

MANUAL = Path(__file__).parents[2] / "vignettes" / "from-r.md"
COUNT = 2000
QUICK_COUNT = 400
_TABLES = 6
_ENGINES = ("formulaic", "patsy", "formulaic")
_TOLERANCE = 1e-9
_FEWEST_COMPARED = 0.75  # refusing everything must not pass
_ONE_LEVEL = "2 or more levels|0 degrees of freedom"  # R's messages

# Each difference that listed.R can build in, and the start of its row in the manual.
LISTED = {
    "summaries": "NA inside `mean()`",
    "poly": "NA inside `poly()`",
    "constant": "`scale()` of a constant",
    "removed": "NA in `x`, in `y ~ . - x`",
    "ifelse": "`ifelse()` of a factor",
    "ordered": "ordered factors",
    "conversion": "`C()` or `relevel()` of text",
    "contrasts": "`C()` of a factor with an unused level",
    "knots": "a spline's knot on the boundary",
    "one level": "a factor with one level",
}
AGREES = "agrees"
BOTH_REFUSE = "refused by both"
REFUSED = "refused by qavg"
WARNED = "differs, with a warning"
SILENT = "SILENT DIFFERENCE"


@dataclass(frozen=True)
class Case:
    formula: str
    table: pd.DataFrame
    r_table: object
    form: str
    engine: str

    def ours(self) -> np.ndarray:
        """The rows in use, the response, the offset, and then the model matrix."""
        data = tables.in_form(self.table, self.form)
        design = build(self.formula, data, DataOptions(engine=self.engine))
        # New data must get the same columns: here a third of the rows, backwards.
        again = np.arange(len(design))[::-3]
        new = design.recipe.apply(tables.in_form(self.table.iloc[design.rows[again]], self.form))
        X = design.X if _same(new.X, design.X[again]) else np.full_like(design.X, np.nan)
        return np.column_stack([design.rows + 1, design.response, design.offset, X])

    def theirs(self, differences: list[str]) -> np.ndarray | str:
        """The same from R, with some listed differences built in; or R's error."""
        ro = robjects()
        found = ro.globalenv["matrix_of"](self.formula, self.r_table, ro.StrVector(differences))
        return found[0] if isinstance(found, ro.StrVector) else np.array(found, float)


def _same(ours: np.ndarray, theirs: np.ndarray | str) -> bool:
    if isinstance(theirs, str) or ours.shape != theirs.shape:
        return False
    scale = np.maximum(np.abs(theirs).max(axis=0, initial=0), 1)
    return bool((np.abs(ours - theirs) <= _TOLERANCE * scale).all())


def verdicts(case: Case) -> list[str]:
    """One verdict, or the names of the listed differences that the formula shows."""
    theirs = case.theirs([])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QavgWarning)
        try:
            ours = case.ours()
        except QavgError:
            unusable = isinstance(theirs, str) or not np.isfinite(theirs).all() or not len(theirs)
            return [BOTH_REFUSE if unusable else REFUSED]
    if _same(ours, theirs):
        return [AGREES]
    adapted = case.theirs(list(LISTED))
    if _same(ours, adapted):
        return _needed(case, ours)
    if isinstance(adapted, str) and pd.Series([adapted]).str.contains(_ONE_LEVEL).item():
        return ["one level"]
    # The warning about dropped rows says nothing of the columns.
    told = [w for w in caught if "They are dropped" not in str(w.message)]
    return [WARNED if any(issubclass(w.category, QavgWarning) for w in told) else SILENT]


def _needed(case: Case, ours: np.ndarray) -> list[str]:
    needed = list(LISTED)
    for name in LISTED:
        rest = [other for other in needed if other != name]
        if _same(ours, case.theirs(rest)):
            needed = rest
    return needed


def cases(seeds: range) -> list[Case]:
    r("compiler::enableJIT(0); source(path); 0", path=str(Path(__file__).with_name("listed.R")))
    made = [tables.make_table(seed, gaps=seed % 2 == 1) for seed in range(_TABLES)]
    settings = [
        (table, tables.for_r(table, form), form, engine)
        for engine, form, table in product(_ENGINES, tables.FORMS, made)
    ]
    return [Case(grammar.draw(seed), *settings[seed % len(settings)]) for seed in seeds]


def run(report: Report, quick: bool) -> None:
    count = QUICK_COUNT if quick else COUNT
    found = [(case, verdicts(case)) for case in cases(range(count))]
    tally = Counter(name for _, names in found for name in names)
    rows = [(f"listed: {LISTED[n]}" if n in LISTED else n, k) for n, k in tally.most_common()]
    report.heading(f"{count:,} random formulas, against {robjects().r('R.version.string')[0]}")
    report.table(pd.DataFrame(rows, columns=["verdict", "formulas"]))
    for case, names in found:
        if names == [SILENT]:
            report.text(f"{SILENT} on {case.form}, with {case.engine}: `{case.formula}`")
    report.check(not tally[SILENT], f"{tally[SILENT]} of {count:,} formulas differ in silence")
    compared = 1 - (tally[REFUSED] + tally[BOTH_REFUSE] + tally[WARNED]) / count
    report.check(
        compared >= _FEWEST_COMPARED, f"{compared:.0%} are compared, limit {_FEWEST_COMPARED:.0%}"
    )
    manual = MANUAL.read_text(encoding="utf-8")
    absent = [row for row in LISTED.values() if f"| {row}" not in manual]
    report.check(not absent, f"the manual lists each difference; absent: {absent}")
