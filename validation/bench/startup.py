"""The quickstart in a fresh process, with an empty cache and a full one, beside release 0.1."""

from validation.bench.released import ROOT, Version, side_by_side
from validation.bench.timing import in_new_process
from validation.report import Report

QUICKSTART = (ROOT / "vignettes" / "quickstart.py").read_text(encoding="utf-8")
ONE_FIT = "import qavg\nqavg.rq('foodexp ~ income', qavg.datasets.load_engel()).summary()"


def _best(versions: tuple[Version, ...], code: str, rounds: int, is_first: bool) -> list:
    """Each version's least seconds, with the megabytes of that run."""

    def once(version: Version) -> tuple[float, float]:
        if is_first:
            version.empty_cache()
        return in_new_process(code, **version.process)

    runs = [list(map(once, versions)) for _ in range(rounds)]
    return [min(column) for column in zip(*runs, strict=True)]


def _figures(ours: float, released: float) -> str:
    return f"{ours:.2f} s, release 0.1 {released:.2f} s: {ours / released:.2f} of it"


def run(report: Report, quick: bool) -> None:
    rounds = 1 if quick else 3
    with side_by_side() as versions:
        (ours, _), (released, _) = _best(versions, ONE_FIT, 1, is_first=True)
        report.text(f"the first rq, with its summary: {_figures(ours, released)}")
        (ours, _), (released, _) = _best(versions, QUICKSTART, rounds, is_first=True)
        report.check(
            ours < released / 2, f"the first quickstart: {_figures(ours, released)} (bar 1/2)"
        )
        (ours, memory), (released, before) = _best(versions, QUICKSTART, 5 * rounds, False)
    report.check(ours <= 2 / 3 * released, f"after that: {_figures(ours, released)} (bar 2/3)")
    report.check(memory < 400, f"its memory: {memory:.0f} MB, from {before:.0f} (bar 400)")
