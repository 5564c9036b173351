"""Bundled data, a reader for FRED-QD and FRED-MD, and the papers' simulation designs.

- `bundled`: the ``load_*`` functions, for the data sets that come with the package.
- `fred`: `read_fred`.
- `paper_designs`: the ``make_*`` functions, which simulate the papers' designs.
- `simulation`: `Simulation`, the data with its true quantiles that those return.
"""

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
