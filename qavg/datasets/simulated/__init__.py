"""The simulation designs of the five papers.

Where a paper sums many regressors that no model sees, their sum is drawn directly from its
exact distribution.
"""

from qavg.datasets.simulated.chen_lee import make_chen_lee
from qavg.datasets.simulated.gao import make_gao, make_gao_tar
from qavg.datasets.simulated.lee_shin import make_lee_shin
from qavg.datasets.simulated.lu_su import make_lu_su
from qavg.datasets.simulated.simulation import Simulation
from qavg.datasets.simulated.xu import make_xu

__all__ = [
    "Simulation",
    "make_chen_lee",
    "make_gao",
    "make_gao_tar",
    "make_lee_shin",
    "make_lu_su",
    "make_xu",
]
