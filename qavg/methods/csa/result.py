"""`CSAResult`, the result of complete subset averaging, and the importance of each term.

The "kept" terms are those of the option `keep`, which are in every subset. The "free" terms are the
others, from which the subsets of size k are drawn.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints, Mask
from qavg.data.design.design import Design
from qavg.methods.csa.algorithm import CSA, CSAFit
from qavg.methods.csa.subsets import cv_loss, draw_subsets, fit_batches, free_terms
from qavg.model.model import Facts, Model
from qavg.results.estimates import Tables
from qavg.results.fitted.averages import AVERAGE_NOTE, importance_table
from qavg.results.fitted.base import LinearResult
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_COUNT = 1e9  # a summary gives a larger count as a power of ten


@dataclass(frozen=True, eq=False, repr=False)
class CSAResult(LinearResult):
    """An equally weighted average of the regressions on subsets of the terms."""

    _model: Model[CSA, CSAFit]
    _attributes_to_save = ["k", "cv_loss", "size_weights"]
    _attributes_for_r = ["k", "cv_loss", "size_weights"]

    @property
    def k(self) -> int:
        """The subset size; with ``select="average"``, the one with the most weight."""
        return self._sizes[int(self._model.fit.size_weights.argmax())]

    @property
    def cv_loss(self) -> pd.Series:
        """The mean left-out check loss, by subset size."""
        fit = self._model.fit
        # With a single size there was nothing to choose, so the fit has no left-out predictions.
        left_out = self._model.left_out.predictions[None] if fit.left_out is None else fit.left_out
        return self._by_size(cv_loss(self._design, self.tau, fit.folds, left_out), "cv_loss")

    @property
    def size_weights(self) -> pd.Series:
        """The weight of each subset size: 1 at `k`, unless ``select="average"``."""
        return self._by_size(self._model.fit.size_weights, "weight")

    @property
    def subsets(self) -> dict[int, list[tuple[str, ...]]]:
        """For each size, the names of the terms in each subset, without those of `keep`."""
        names = [term.name for term in self._design.terms]
        return {
            k: [tuple(names[term] for term in subset) for subset in drawn.tolist()]
            for k, drawn in self._model.fit.subsets.by_size.items()
        }

    def importance(self) -> pd.DataFrame:
        """For each term, the left-out loss of the average of the subsets with it and without it.

        Returns `loss_with`, `loss_without` and `importance`, their difference, with the most
        useful term first. The subsets are the fit's own. Where those hold every term, the next
        smaller size stands in. A term in all the drawn subsets, or in none, has NaN.
        """
        with self._model.working("importance"):
            return _term_importance(self._design, self._model.fit, self._model.method)

    @property
    def _sizes(self) -> list[int]:
        return list(self._model.fit.subsets.by_size)

    @property
    def _free_count(self) -> int:
        """The number of terms to choose from."""
        return len(self._design.terms) - len(self._model.fit.subsets.kept)

    @property
    def _is_averaged(self) -> bool:
        return self._model.method.select == "average"

    def _by_size(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._sizes, name="k"), name=name, copy=True)

    def _subset_count(self, k: int) -> str:
        """How many subsets of size k were used, such as "100 of 252"."""
        total = math.comb(self._free_count, k)
        shown = str(total) if total < _LONGEST_COUNT else f"1e{math.log10(total):.0f}"
        return f"{len(self._model.fit.subsets.by_size[k])} of {shown}"

    def _never_drawn(self) -> int:
        """The number of free terms that are in no subset of a size with some weight."""
        fit = self._model.fit
        each = zip(fit.subsets.by_size.values(), fit.size_weights, strict=True)
        drawn = np.concatenate([subsets.ravel() for subsets, weight in each if weight])
        return self._free_count - len(np.unique(drawn))

    def _facts(self) -> Facts:
        fit = self._model.fit
        facts: Facts
        if self._is_averaged:
            mean_size = fit.size_weights @ np.array(self._sizes)
            count = sum(map(len, fit.subsets.by_size.values()))
            facts = [("Mean subset size", f"{mean_size:.1f}"), ("Subsets", count)]
        else:
            facts = [("Subset size k", self.k), ("Subsets", self._subset_count(self.k))]
        return facts + self._model.left_out_facts()

    def _tables(self) -> Tables:
        table = self.cv_loss.to_frame("CV loss")
        table["subsets"] = [self._subset_count(k) for k in self._sizes]
        if self._is_averaged:
            table["weight"] = self._model.fit.size_weights.round(3)
        else:
            table[""] = np.where(table.index == self.k, "<- chosen", "")
        return [("Loss by subset size", table)]

    def _notes(self) -> list[str]:
        notes = []
        kept = [self._design.terms[term].name for term in self._model.fit.subsets.kept]
        if kept:
            notes.append(f"In every subset: {', '.join(kept)}.")
        if never := self._never_drawn():
            notes.append(f"{never} of the terms are in no subset that counts; raise max_models.")
        if self._model.method.k is None and max(self._sizes) < self._free_count:
            notes.append(f"Sizes above {max(self._sizes)} need more rows, and are skipped.")
        return [*notes, AVERAGE_NOTE]

    def _plot(self, ax: "Axes | None") -> "Axes":
        ax = canvas.axes(ax, "subset size k", "cross-validated check loss", self._heading())
        label = f"most weight on k = {self.k}" if self._is_averaged else f"chosen k = {self.k}"
        return canvas.curve_with_choice(ax, self._sizes, self.cv_loss, self.k, label)


def _term_importance(design: Design, fit: CSAFit, csa: CSA) -> pd.DataFrame:
    """For each free term, compare the left-out loss of the subsets with it and without it.

    The fit keeps no single subset's predictions, so the subsets are drawn and fitted again.
    """
    kept = fit.subsets.kept
    free = free_terms(design, kept)
    weights = _weights_by_size(fit, len(free))
    subsets = draw_subsets(design, kept, list(weights), csa.max_models, csa.runner)
    # For each size, the share of its subsets that hold each term.
    shares = [_membership(free, drawn).mean(axis=1) for drawn in subsets.by_size.values()]

    # Sums by side (with the term, without it), term, and left-out entry.
    sums = np.zeros((2, len(free), len(fit.folds.rows)))
    total_weights = np.zeros((2, len(free), 1))
    for batch, fits in fit_batches(design, fit.tau, subsets, fit.folds, csa.runner):
        size = batch.terms.shape[1]
        holds = _membership(free, batch.terms)
        share = shares[batch.place]
        # Both sides get the same mix of sizes, so that size does not pass for importance.
        has_both_sides = (share > 0) & (share < 1)
        side_shares = np.maximum([share, 1 - share], LEAST_POSITIVE)
        mix = np.array([holds, ~holds]) / side_shares[..., None]
        mix = mix * has_both_sides[:, None] * weights[size] / len(subsets.by_size[size])
        sums += mix @ fits.left_out
        total_weights += mix.sum(axis=2, keepdims=True)

    left_out = sums / np.where(total_weights > 0, total_weights, np.nan)
    loss_with, loss_without = cv_loss(design, fit.tau, fit.folds, left_out)
    return importance_table([design.terms[term].name for term in free], loss_with, loss_without)


def _weights_by_size(fit: CSAFit, free: int) -> dict[int, float]:
    """The fit's positive weights by size. The size `free` gives its weight to the next below."""
    weights: dict[int, float] = {}
    for k, weight in zip(fit.subsets.by_size, fit.size_weights, strict=True):
        if weight:
            size = max(min(k, free - 1), 1)
            weights[size] = weights.get(size, 0.0) + weight
    return weights


def _membership(terms: Ints, subsets: Ints) -> Mask:
    """A (terms, subsets) table of which term is in which subset."""
    return np.array([np.isin(terms, subset) for subset in subsets]).T
