"""Detects tied responses, such as counts or rounded wages, and jitters them.

A tied response has no density at the quantile, so a sandwich covariance, which estimates that
density, fails. A fit with p coefficients has p residuals of 0. Ties show as a surplus of those
(`tied_rows`), or as many copies of a response that the fit passes through (`is_heaped`). To jitter
is to add random noise that spreads the ties out (`jittered`).
"""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design

_ZERO = 1e-10  # a residual counts as 0 at this share of the mean absolute residual
# Surplus zero residuals are ignored up to this number, plus this share of the standard deviation of
# the number of rows below the quantile.
_HARMLESS_TIES = 2
_NOISE_SHARE = 0.25
_HEAP = 0.01  # a heap is one response value that at least this share of the rows has
_SMALLEST_HEAP = 5  # and at least this many rows
_MOST_CHECKED = 10  # response values that are checked for a heap
_JITTER_STREAM = 2**30  # the jitter's random stream, far from those of the bootstrap draws


def _is_zero(resid: Floats) -> Mask:
    magnitudes = np.abs(resid)
    return np.asarray(magnitudes <= _ZERO * magnitudes.mean())


def tied_rows(resid: Floats, rank: int, tau: float) -> int:
    """The number of zero residuals beyond the `rank` that any fit has; 0 if too few to matter."""
    tied = int(_is_zero(resid).sum()) - rank
    noise = np.sqrt(len(resid) * tau * (1 - tau))
    return tied if tied > _HARMLESS_TIES + _NOISE_SHARE * noise else 0


def is_heaped(response: Floats, resid: Floats) -> bool:
    """Whether many rows share a response that the fit passes through, whatever their residuals."""
    values = np.unique(response[_is_zero(resid)])
    step = len(values) // _MOST_CHECKED + 1
    largest = max((np.count_nonzero(response == value) for value in values[::step]), default=0)
    return bool(largest >= max(_HEAP * len(response), _SMALLEST_HEAP))


def jittered(design: Design, is_held: Mask, runner: Runner) -> Design:
    """The design with each response moved uniformly, up to half way to the next distinct ones.

    For counts, that is Machado and Santos Silva's (2005) jitter. The rows that `is_held` marks,
    such as censored ones, keep their responses.
    """
    values, places = np.unique(design.response, return_inverse=True)
    if len(values) == 1:
        return design
    halves = np.pad(np.diff(values), 1, mode="edge") / 2
    uniform = np.empty(len(design))
    random = runner.random(_JITTER_STREAM)
    uniform[design.canonical_order()] = random.random(len(design))  # whatever the rows' order
    moves = uniform * halves[places + 1] - (1 - uniform) * halves[places]
    return replace(design, response=design.response + np.where(is_held, 0.0, moves))
