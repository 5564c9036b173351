"""Bundled data, a reader for FRED-QD and FRED-MD, and the papers' simulation designs."""

from qavg.datasets.bundled import load_engel, load_macro, load_tecator, load_wage
from qavg.datasets.fred import read_fred
from qavg.datasets.paper_designs import (
    make_chen_lee,
    make_gao,
    make_gao_tar,
    make_lee_shin,
    make_lu_su,
    make_xu,
)
from qavg.datasets.simulation import Simulation

__all__ = [
    "Simulation",
    "load_engel",
    "load_macro",
    "load_tecator",
    "load_wage",
    "make_chen_lee",
    "make_gao",
    "make_gao_tar",
    "make_lee_shin",
    "make_lu_su",
    "make_xu",
    "read_fred",
]
