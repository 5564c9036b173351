"""Complete subset averaging for quantile regressions (Lee and Shin)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.core import checks, limits
from qavg.core.arrays import Floats, Ints
from qavg.core.loss import first_least, mean_loss
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble import candidates as choosing
from qavg.ensemble.fits import Fits, fit_piece, pieces
from qavg.ensemble.folds import Folds, check_cv, make_folds
from qavg.exceptions import ArgumentError, DataError
from qavg.methods.csa.sizes import size_weights
from qavg.models.common import run
from qavg.results.csa import CSAResult, SizeSearch
from qavg.results.rules import Plane

_UNCOUNTABLE = 10**100  # counting subsets beyond this takes long, and tells nobody more


@entry_point
def csa(
    formula: Any, data: Any, tau: Any = 0.5, *, k: Any = None, select: str = "best",
    max_models: int | None = 100, keep: Any = (), cv: Any = "loo", calibrate: bool = False,
    weights: Any = None, intercept: bool = True, missing: str = "drop", engine: str = "formulaic",
    seed: int = 0, n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Average the quantile regressions on all subsets of k terms, choosing k by cross-validation.

    For each size k, the predictions of the subsets' regressions get equal weights. The size whose
    average has the least left-out check loss is chosen; ties go to the smaller.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. A factor or a spline is one term. The intercept is in every subset.
    k : int or sequence of int, optional
        The size, or the sizes to choose among. By default, all that the rows can support.
    select : {"best", "average"}
        Take the best size, as the paper does, or average over sizes by their left-out loss.
    max_models : int or None
        If a size has more subsets than this, so many are drawn at random. None takes all.
    keep : str or sequence of str
        Terms that are in every subset, and do not count in k.
    cv : "loo", int, splitter or list of (train, test)
        Leave one out, that many contiguous folds, or scikit-learn style splits.
    calibrate : bool
        Shift the predictions so that a share tau of the left-out residuals is below zero.
    weights, intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    CSAResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    R has no equivalent but a loop over ``quantreg::rq.fit``.

    References
    ----------
    Lee, J. H. and Shin, Y. Complete subset averaging for quantile regressions.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = csa("lwage ~ educ + tenure + female + married", datasets.load_wage(), tau=0.05)
    >>> list(fit.cv_loss.index)
    [1, 2, 3, 4]
    """
    sizes = None if k is None else checks.counts("k", k)
    if sizes is not None:
        checks.unused("with one size in `k`", select=len(sizes) == 1 and select == "average")
    method = CSA(
        sizes,
        checks.choice("select", select, ("best", "average")),
        None if max_models is None else checks.count("max_models", max_models),
        checks.names(keep),
        check_cv(cv),
        Runner(seed, n_jobs, progress),
    )
    design = build(formula, data, Reading(weights, missing, engine, intercept))
    if select == "average":
        design.question_counts("the average over sizes")
    return run(method, design, tau, calibrate)


@dataclass(frozen=True)
class _Ensemble:
    """Subsets of terms, by size, on one design."""

    design: Design
    tau: float
    subsets: dict[int, Ints]
    kept: list[int]
    runner: Runner

    def fits(self, folds: Folds | None) -> Iterator[tuple[int, Ints, Fits]]:
        """Each piece's place among the sizes, its subsets and its fits."""
        design, kept = self.design, self.kept
        work = [
            (place, rows[part])
            for place, rows in enumerate(self.subsets.values())
            for part in pieces(len(rows), len(design), len(design.columns([*kept, *rows[0]])))
        ]

        def piece(item: tuple[int, Ints]) -> tuple[int, Ints, Fits]:
            columns = [design.columns(kept + terms) for terms in item[1].tolist()]
            return *item, fit_piece(design, self.tau, columns, folds)

        return self.runner.map(piece, work, "subsets")

    def averages(self, folds: Folds | None) -> tuple[Floats, Floats]:
        """For each size, the mean coefficients and the mean left-out predictions."""
        coef = np.zeros((len(self.subsets), len(self.design.names)))
        left_out = np.zeros((len(self.subsets), 0 if folds is None else len(folds.rows)))
        for place, _, fits in self.fits(folds):
            coef[place] += fits.coef.sum(axis=0)
            left_out[place] += fits.left_out.sum(axis=0)
        drawn = np.array([[len(rows)] for rows in self.subsets.values()])
        return coef / drawn, left_out / drawn

    def loss(self, left_out: Floats, folds: Folds) -> Floats:
        y, weights = self.design.y[folds.rows], self.design.weights[folds.rows]
        return np.asarray(mean_loss(y - left_out, self.tau, weights))


@dataclass(frozen=True)
class CSA:
    k: list[int] | None
    select: str
    max_models: int | None
    keep: list[str]
    cv: Any
    runner: Runner

    def folds(self, design: Design) -> Folds:
        return make_folds(self.cv, design)

    def fit(self, design: Design, tau: float) -> CSAResult:
        kept, folds = design.find_terms("keep", self.keep), self.folds(design)
        subsets = self._draw(design, kept, self._sizes(design, kept, folds.fewest))
        ensemble = _Ensemble(design, tau, subsets, kept, self.runner)
        coef, left_out = ensemble.averages(folds if len(subsets) > 1 else None)
        share, search = np.ones(1), None
        if len(subsets) > 1:
            search = SizeSearch(ensemble.loss(left_out, folds), left_out)
            share = (np.arange(len(subsets)) == first_least(search.loss)).astype(float)
            if self.select == "average":
                share = size_weights(
                    design.y[folds.rows] - left_out, tau, design.counts[folds.rows]
                )
        return CSAResult(
            tau=tau, _design=design, _method=self, _rule=Plane(share @ coef), _subsets=subsets,
            _kept=kept, _share=share, _searched=search,
        )  # fmt: skip

    def _sizes(self, design: Design, kept: list[int], rows: int) -> list[int]:
        """The sizes at which every subset has no more columns than there are training rows."""
        widths = [len(term.columns) for t, term in enumerate(design.terms) if t not in kept]
        if not widths or (self.k and self.k[-1] > len(widths)):
            raise ArgumentError(
                f"There are {len(widths)} terms to choose from, outside `keep`; csa needs at "
                "least one, and k cannot be larger. For a single model, use rq."
            )
        widest = len(design.columns(kept)) + np.cumsum(sorted(widths, reverse=True))
        needed = self.k[-1] if self.k else 1
        if widest[needed - 1] > rows:
            raise DataError(
                f"A subset of size {needed} has up to {widest[needed - 1]} columns, but only "
                f"{rows} rows are left to fit it on. Use more rows, or smaller subsets."
            )
        return self.k or list(range(1, int((widest <= rows).sum()) + 1))

    def _draw(self, design: Design, kept: list[int], sizes: list[int]) -> dict[int, Ints]:
        free, most = np.delete(np.arange(len(design.terms)), kept), self.max_models
        remedy = "Lower max_models, to 100 for example, or give k."
        total = members = 0
        for k in sizes:
            count = min(choosing.count_subsets(len(free), k, most or math.inf), most or math.inf)
            total += int(count)
            members += int(count) * k
            if total > _UNCOUNTABLE:
                break
        choosing.check_count(total, remedy)
        averages = 2 * len(sizes) * (len(design) + len(design.names))  # sums, and means
        limits.require_memory(
            (members + averages) * limits.FLOAT,
            f"{total:,} subsets of up to {sizes[-1]:,} terms",
            "Give smaller sizes in k, or use screen(then='csa').",
        )
        drawn = {}
        for k in sizes:
            checkpoint()
            drawn[k] = free[choosing.draw(len(free), k, most, self.runner.random(k))]
        return drawn

    def search(self, fit: CSAResult) -> SizeSearch:
        ensemble = _Ensemble(fit._design, fit.tau, fit._subsets, fit._kept, self.runner)
        left_out = ensemble.averages(folds := self.folds(fit._design))[1]
        return SizeSearch(ensemble.loss(left_out, folds), left_out)

    def left_out(self, fit: CSAResult) -> Floats:
        return self.folds(fit._design).by_row(fit._share @ fit._search.left_out)

    def members(self, fit: CSAResult) -> list[tuple[float, list[int]]]:
        """The weight and the terms of each model in the average."""
        return [
            (share / len(rows), fit._kept + terms)
            for share, rows in zip(fit._share, fit._subsets.values(), strict=True)
            for terms in (rows.tolist() if share else [])
        ]

    def importance(self, fit: CSAResult) -> tuple[list[str], Floats, Floats]:
        design, folds = fit._design, self.folds(fit._design)
        free = np.delete(np.arange(len(design.terms)), fit._kept)
        share: dict[int, float] = {}
        for k, weight in zip(fit._subsets, fit._share, strict=True):
            size = max(min(k, len(free) - 1), 1)
            share[size] = share.get(size, 0.0) + weight
        share = {k: weight for k, weight in share.items() if weight}
        ensemble = _Ensemble(
            design, fit.tau, self._draw(design, fit._kept, list(share)), fit._kept, self.runner
        )
        # Sums by side (with the term, without it), term, and left-out entry.
        sums, mass = np.zeros((2, len(free), len(folds.rows))), np.zeros((2, len(free), 1))
        sides = [
            np.mean([np.isin(free, row) for row in rows], axis=0)
            for rows in ensemble.subsets.values()
        ]
        for place, rows, fits in ensemble.fits(folds):
            has, size = np.array([np.isin(free, row) for row in rows]).T, rows.shape[1]
            # Both sides get the same mix of sizes, so that size does not pass for importance.
            split = (sides[place] > 0) & (sides[place] < 1)
            each = (
                np.array([has, ~has])
                / np.maximum([sides[place], 1 - sides[place]], 1e-300)[..., None]
            )
            each = each * split[:, None] * share[size] / len(ensemble.subsets[size])
            sums, mass = sums + each @ fits.left_out, mass + each.sum(axis=2, keepdims=True)
        inside, outside = ensemble.loss(sums / np.where(mass > 0, mass, np.nan), folds)
        return [design.terms[t].name for t in free], inside, outside
