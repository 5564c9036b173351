"""A tally of a paper's printed cells and claims: reproduced, explained or open."""

from typing import NamedTuple

import pandas as pd

from validation.report import Report

VERDICTS = ("reproduced", "explained", "open", "unlisted")


class Exemption(NamedTuple):
    """Leave for some cells to differ from the paper's. Make one with `explained` or `unknown`."""

    name: str
    text: str
    verdict: str


def explained(name: str, cause: str) -> Exemption:
    """For cells that differ for a known cause."""
    return Exemption(name, cause, "explained")


def unknown(name: str, tried: str) -> Exemption:
    """For cells that stay open. `tried` says how they differ, and what has been ruled out."""
    return Exemption(name, tried, "open")


class Cell(NamedTuple):
    table: str
    name: str
    verdict: str
    exemption: Exemption | None


class Tally:
    """Give it every cell with `add`, and call `close` at the end of the replication."""

    def __init__(self, report: Report) -> None:
        self.report = report
        self.cells: list[Cell] = []

    def add(self, table: str, name: str, agrees: bool, exemption: Exemption | None = None) -> None:
        """A cell that agrees is reproduced, whether or not it has an exemption."""
        if agrees:
            self.cells.append(Cell(table, name, "reproduced", None))
        elif exemption is None:
            self.cells.append(Cell(table, name, "unlisted", None))
        else:
            self.cells.append(Cell(table, name, exemption.verdict, exemption))

    def close(self) -> None:
        """Print the counts, and each cause once with its cells. An unlisted miss fails."""
        self.report.heading("The paper's cells and claims")
        self.report.table(self._counts())
        for exemption in dict.fromkeys(cell.exemption for cell in self.cells):
            if exemption is not None:
                cells = [cell for cell in self.cells if cell.exemption == exemption]
                self.report.text(
                    f"**{exemption.name}** ({exemption.verdict}, {len(cells)}). {exemption.text}"
                )
                self.report.text(_listing(cells))
        unlisted = [cell for cell in self.cells if cell.verdict == "unlisted"]
        claim = (
            f"{len(unlisted)} of {len(self.cells)} cells differ with no exemption; the limit is 0"
        )
        if unlisted:
            claim += f"\n{_listing(unlisted, indent='  ')}"
        self.report.check(not unlisted, claim)

    def _counts(self) -> pd.DataFrame:
        groups = _by_table(self.cells) | {"all": self.cells}
        rows = []
        for table, cells in groups.items():
            verdicts = [cell.verdict for cell in cells]
            counts = {verdict: verdicts.count(verdict) for verdict in VERDICTS}
            rows.append({"table": table, "cells": len(cells)} | counts)
        return pd.DataFrame(rows)


def _by_table(cells: list[Cell]) -> dict[str, list[Cell]]:
    tables: dict[str, list[Cell]] = {}
    for cell in cells:
        tables.setdefault(cell.table, []).append(cell)
    return tables


def _listing(cells: list[Cell], indent: str = "") -> str:
    return "\n".join(
        f"{indent}- {table}: {'; '.join(cell.name for cell in its_cells)}"
        for table, its_cells in _by_table(cells).items()
    )
