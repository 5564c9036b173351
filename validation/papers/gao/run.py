"""Gao, Zhang, Wang, Chong and Zou, Frequentist model averaging for threshold models."""

from collections.abc import Sequence
from typing import NamedTuple

from validation.papers import cells, study
from validation.papers.gao import (
    autoregressions as gao_autoregressions,
    regressions as gao_regressions,
    unemployment,
)
from validation.papers.resume import Runs
from validation.report import Report


class Form(NamedTuple):
    windows: Sequence[int] = unemployment.WINDOWS
    readings: bool = True  # whether Table 1 is made again on earlier data and other readings
    regressions: gao_regressions.Form = gao_regressions.Form()
    autoregressions: gao_autoregressions.Form = gao_autoregressions.Form()


FORMS = {
    "full": Form(),
    "short": Form(
        regressions=gao_regressions.Form(runs=100, sizes=(100,), zeta=(0.25,), r2=(0.1, 0.5, 0.9)),
        autoregressions=gao_autoregressions.Form(
            runs=100, sizes=(100,), variance=(1.0,), phi=(0.6, 0.75, 0.9)
        ),
    ),
    "quick": Form(
        windows=(400,),
        readings=False,
        regressions=gao_regressions.Form(runs=4, sizes=(100,), zeta=(0.25,), r2=(0.1, 0.9)),
        autoregressions=gao_autoregressions.Form(runs=4, sizes=(100,), variance=(1.0,), phi=(0.6,)),
    ),
}


def run(report: Report, quick: bool) -> None:
    form = study.form(quick, FORMS)
    tally = cells.Tally(report)
    runs = Runs()
    unemployment.table_1(report, tally, runs, form.windows, form.readings)
    gao_autoregressions.simulation(report, tally, runs, form.autoregressions)
    gao_regressions.simulations(report, tally, runs, form.regressions)
    tally.close()
    report.text(f"The runs took {runs.seconds:.0f} s of CPU time.")
