"""Which method predicts best? Ours beside tuned trees, on eighteen real tables."""

import pandas as pd

from validation.beyond.accuracy import sources
from validation.beyond.accuracy.rivals import TREES
from validation.beyond.accuracy.which_runs import METHODS, all_scores, split_scores
from validation.report import Report

SPLITS = {60: 5, 250: 3, 1000: 2}  # by training rows; small samples are noisier, and cheaper
MANY_ROWS = {"robot_arm": 7000, "housing": 19_000}
CELL = ["data", "n", "tau"]
LINEAR = "csa average"

# The limits for auto on the twelve tables.
OVER_TREES = 0.83
CELLS_WON = 0.88
OVER_LINEAR = 0.80
WORST_OVER_LINEAR = 1.10
VIOLATION_POINTS = 1.5


def _by_cell(scores: pd.DataFrame, value: str) -> pd.DataFrame:
    """The mean over splits, with a column for each method."""
    return scores.pivot_table(value, CELL, "method")[list(METHODS)]


def _over_trees(loss: pd.DataFrame) -> pd.DataFrame:
    return loss.div(loss[list(TREES)].min(axis=1), axis=0)


def _overview(scores: pd.DataFrame) -> pd.DataFrame:
    ratio = _over_trees(_by_cell(scores, "loss"))
    columns = {"all": ratio.mean()}
    columns |= {f"n = {n}": own.mean() for n, own in ratio.groupby("n")}
    columns |= {f"τ = {tau:g}": own.mean() for tau, own in ratio.groupby("tau")}
    columns["won"] = (ratio < 1).mean().map("{:.0%}".format)
    return pd.DataFrame(columns).rename_axis("method").reset_index()


def _auto_figures(scores: pd.DataFrame) -> dict[str, float]:
    loss = _by_cell(scores, "loss")
    over_trees = _over_trees(loss)["auto"]
    over_linear = loss["auto"] / loss[LINEAR]
    return {
        "cells": len(loss),
        "over the better tree": over_trees.mean(),
        "share won": (over_trees < 1).mean(),
        "over csa average": over_linear.mean(),
        "at worst": over_linear.max(),
    }


def _tail_rates(scores: pd.DataFrame) -> pd.DataFrame:
    """In per cent, the mean over the tables, with a row for each n and tail."""
    rates = 100 * _by_cell(scores[scores.tau != 0.5], "violation_rate")
    return rates.groupby(["tau", "n"]).mean()


def _defeats(scores: pd.DataFrame) -> pd.DataFrame:
    loss = _by_cell(scores, "loss")
    table = pd.DataFrame({"winner": loss[list(TREES)].idxmin(axis=1)})
    table["auto's loss over its"] = _over_trees(loss)["auto"]
    return table[table.iloc[:, 1] >= 1].reset_index().astype({"tau": str})


def describe(report: Report, title: str, scores: pd.DataFrame) -> None:
    report.heading(title)
    report.text("Each method's loss over the better tree's, as a mean over the cells:")
    report.table(_overview(scores), ".2f")
    halves = scores.groupby(
        scores.data.isin(sources.TUNED_ON).map({True: "tuning", False: "other"})
    )
    figures = {"all": _auto_figures(scores)} | {half: _auto_figures(own) for half, own in halves}
    report.text("auto, on the tables that its constants were settled on, and on the others:")
    report.table(pd.DataFrame(figures).T.rename_axis("tables").reset_index(), ".3g")
    by_table = {name: _auto_figures(own) for name, own in scores.groupby("data")}
    report.table(pd.DataFrame(by_table).T.rename_axis("table").reset_index(), ".3g")
    report.text("The percentage of held-out rows below the prediction:")
    rates = _tail_rates(scores)
    rates.index = [f"τ = {tau:g}, n = {n}" for tau, n in rates.index]
    report.table(rates.T.rename_axis("method").reset_index(), ".1f")
    report.text("Where a tree beats auto:")
    report.table(_defeats(scores), ".3f")


def check(report: Report, scores: pd.DataFrame) -> None:
    _, over_trees, won, over_linear, worst = _auto_figures(scores).values()
    report.check(over_trees <= OVER_TREES, f"over the better tree: {over_trees:.3f} ({OVER_TREES})")
    report.check(won >= CELLS_WON, f"cells won: {won:.1%} ({CELLS_WON:.0%})")
    report.check(over_linear <= OVER_LINEAR, f"over {LINEAR}: {over_linear:.3f} ({OVER_LINEAR})")
    report.check(worst <= WORST_OVER_LINEAR, f"at worst: {worst:.3f} ({WORST_OVER_LINEAR})")
    rates = _tail_rates(scores)["auto"]
    gap = (rates - 100 * rates.index.get_level_values("tau").to_numpy()).abs().max()
    report.check(
        gap <= VIOLATION_POINTS, f"violations are off by {gap:.2f} points ({VIOLATION_POINTS})"
    )


def _on_many_rows(tables: list[sources.Source]) -> pd.DataFrame:
    """One split of each of the two largest tables."""
    each = [
        split_scores(table, MANY_ROWS[table.name], 0, ["auto", "LightGBM"])
        for table in tables
        if table.name in MANY_ROWS
    ]
    loss = pd.concat(map(pd.DataFrame, each)).pivot_table("loss", CELL, "method")
    return (loss["auto"] / loss["LightGBM"]).unstack("tau").reset_index()


def run(report: Report, quick: bool) -> None:
    tables = sources.tables()
    splits = {60: 1} if quick else SPLITS
    scores = all_scores(report, tables if quick else tables + sources.real(), splits)
    is_table = scores.data.isin(sources.TABLES)
    describe(report, "Twelve common tables", scores[is_table])
    if not quick:
        describe(report, "Six economic cross-sections", scores[~is_table])
    report.heading("Seconds for three quantiles, on one thread")
    seconds = scores.pivot_table("seconds", "method", "n").reindex(list(METHODS))
    report.table(seconds.reset_index(), ".2f")
    if not quick:  # one split is too few to judge by
        report.heading("On many rows: auto's loss over LightGBM's, by τ")
        report.table(_on_many_rows(tables), ".2f")
        report.heading("The limits for auto, in brackets")
        check(report, scores[is_table])
