"""The result of complete subset averaging."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.results import plots
from qavg.results.base import Facts, Result

AVERAGE_NOTE = "The coefficients are averages, without standard errors; see bootstrap()."


@dataclass(frozen=True)
class SizeSearch:
    """The cross-validation of the averages of each size."""

    loss: Floats  # (sizes,)
    left_out: Floats  # (sizes, entries of the folds)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CSAResult(Result):
    """An equally weighted average of the regressions on subsets of the terms."""

    _subsets: dict[int, Ints]  # by size, a row of terms for each subset
    _kept: list[int]
    _share: Floats  # the weight of each size
    _searched: SizeSearch | None  # None if the size was given
    _method: Any
    _title = "Complete Subset Averaging"

    @property
    def k(self) -> int:
        """The subset size; with ``select="average"``, the one with the most weight."""
        return list(self._subsets)[int(self._share.argmax())]

    @property
    def cv_loss(self) -> pd.Series:
        """The mean left-out check loss, by subset size."""
        return self._by_size(self._search.loss, "cv_loss")

    @property
    def size_weights(self) -> pd.Series:
        """The weight of each subset size: 1 at `k`, unless ``select="average"``."""
        return self._by_size(self._share, "weight")

    @property
    def subsets(self) -> dict[int, list[tuple[str, ...]]]:
        """For each size, the names of the terms in each subset; `keep` comes on top."""
        names = [term.name for term in self._design.terms]
        return {
            k: [tuple(names[t] for t in subset) for subset in rows.tolist()]
            for k, rows in self._subsets.items()
        }

    def importance(self) -> pd.DataFrame:
        """For each term, the left-out loss of the average of the subsets with it and without it.

        Returns `loss_with`, `loss_without` and `importance`, their difference, with the most
        useful term first. The subsets are the fit's own. Where those hold every term, the next
        smaller size stands in. A term in all the drawn subsets, or in none, has NaN.
        """
        with self._working("importance"):
            return importance_table(*self._method.importance(self))

    @lazy
    def _search(self) -> SizeSearch:
        if self._searched is not None:
            return self._searched
        with self._working("leaving out rows"):
            return self._method.search(self)

    def _by_size(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(list(self._subsets), name="k"), name=name, copy=True)

    @property
    def _averaged(self) -> bool:
        return bool(self._method.select == "average")

    def _drawn(self, k: int) -> str:
        total = math.comb(len(self._design.terms) - len(self._kept), k)
        return (
            f"{len(self._subsets[k])} of {total if total < 1e9 else f'1e{math.log10(total):.0f}'}"
        )

    def _facts(self) -> Facts:
        facts: Facts = [("Subset size k", self.k), ("Subsets", self._drawn(self.k))]
        if self._averaged:
            mean = f"{self._share @ np.array(list(self._subsets)):.1f}"
            facts = [("Mean subset size", mean), ("Subsets", sum(map(len, self._subsets.values())))]
        folds = ("Cross-validation", self._method.folds(self._design).name)
        return [*facts, folds, *self._left_out_facts()]

    def _tables(self) -> Sequence[tuple[str, pd.DataFrame]]:
        table = pd.DataFrame({"CV loss": self.cv_loss, "subsets": map(self._drawn, self._subsets)})
        chosen = ["<- chosen" * (k == self.k) for k in self._subsets]
        last = {"weight": self._share.round(3)} if self._averaged else {"": chosen}
        return [("Loss by subset size", table.assign(**last))]

    def _notes(self) -> list[str]:
        kept = ", ".join(self._design.terms[t].name for t in self._kept)
        skipped = self._method.k is None and max(self._subsets) + len(self._kept) < len(
            self._design.terms
        )
        return (
            [f"In every subset: {kept}."] * bool(kept)
            + [f"Sizes above {max(self._subsets)} need more rows, and are skipped."] * skipped
            + [AVERAGE_NOTE]
        )

    def _plot(self, ax: Any) -> Any:
        ax = plots.axes(ax, "subset size k", "cross-validated check loss", self._heading())
        label = f"most weight on k = {self.k}" if self._averaged else f"chosen k = {self.k}"
        return plots.curve_with_choice(ax, list(self._subsets), self._search.loss, self.k, label)


def importance_table(names: list[str], inside: Floats, outside: Floats) -> pd.DataFrame:
    columns = {"loss_with": inside, "loss_without": outside, "importance": outside - inside}
    return pd.DataFrame(columns, names).sort_values("importance", ascending=False, kind="stable")
