"""Tied responses, such as counts or rounded wages. They have no density at the quantile."""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.data.design.design import Design

_ON_THE_PLANE = 1e-10  # a residual of this share of the mean one is only rounding
_BY_CHANCE = 2  # rows on the plane beyond those that the fit needs
_OF_THE_NOISE = 0.25  # of the standard deviation of the number of rows below the quantile
_HEAP = 0.01  # of the rows, with one response
_SMALLEST_HEAP = 5  # rows
_LOOKED_AT = 10  # responses on the plane


def _on_plane(resid: Floats) -> Mask:
    sizes = np.abs(resid)
    return np.asarray(sizes <= _ON_THE_PLANE * sizes.mean())


def tied_rows(resid: Floats, rank: int, tau: float) -> int:
    """The rows on the plane beyond the `rank` that fix it; 0 if they are too few to matter."""
    tied = int(_on_plane(resid).sum()) - rank
    noise = np.sqrt(len(resid) * tau * (1 - tau))
    return tied if tied > _BY_CHANCE + _OF_THE_NOISE * noise else 0


def is_heaped(response: Floats, resid: Floats) -> bool:
    """Whether many rows share a response that the fit passes through, even if off the plane."""
    values = np.unique(response[_on_plane(resid)])
    step = len(values) // _LOOKED_AT + 1
    largest = max((np.count_nonzero(response == value) for value in values[::step]), default=0)
    return bool(largest >= max(_HEAP * len(response), _SMALLEST_HEAP))


def jittered(design: Design, is_held: Mask, random: np.random.Generator) -> Design:
    """With each response spread evenly, half way to the next distinct one on either side.

    For counts, that is Machado and Santos Silva's (2005) jitter. The rows that are held stay.
    """
    values, places = np.unique(design.response, return_inverse=True)
    if len(values) == 1:
        return design
    halves = np.pad(np.diff(values), 1, mode="edge") / 2
    uniform = np.empty(len(design))
    uniform[design.own_order()] = random.random(len(design))
    moves = uniform * halves[places + 1] - (1 - uniform) * halves[places]
    return replace(design, response=design.response + np.where(is_held, 0.0, moves))
