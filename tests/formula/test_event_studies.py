"""fixest's i(), and the reference level of an interaction, against explicit dummies."""

import numpy as np
import pandas as pd
import pytest

from qavg import coefficient_table, lasso, rq, uqr
from qavg.exceptions import ArgumentError, FormulaError
from tests.saving.cases import again

YEARS = [2000, 2001, 2003, 2004]  # all but the reference


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(305), 5)
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "treated": firm % 2})
    data["y"] = random.normal(size=61)[firm] + data.treated * (year > 2) + random.normal(size=305)
    data["w"] = random.uniform(1, 2, 305)  # so that the solution is unique
    data["flag"] = data.treated == 1
    data["word"] = np.where(data.flag, "yes", "no")
    data["date"] = pd.to_datetime(data.year.astype(str))
    data["since"] = np.where(data.flag, data.year - 2003, -1000)
    return data.assign(**{f"in{each}": data.treated * (data.year == each) for each in YEARS})


@pytest.mark.parametrize(
    "formula",
    [
        "i(year, treated, ref=2002) | firm + year",
        "i(year, treated, 2002) | firm + year",
        "i(year, flag, ref='2002') | firm + year",
        "i(year, word, ref=2002) | firm + year",
        "i(year, word, ref=2002, ref2='no') | firm + year",
        "i(date, treated, ref='2002-01-01') | firm + year",
        "i(year, treated, keep=c(2000, 2001, 2003, 2004)) | firm + year",
        "i(year, ref=2002):treated | firm + year",
        "i(since, ref=c(-1, -1000)) | firm + year",
        "C(year, Treatment(2002)):treated | firm + year",
        "flag:C(year, base=3) | firm + year",
        "relevel(factor(year), ref=3):word | firm + year",
        "factor(firm) + factor(year) + C(year, Treatment(2002)):treated",
    ],
)
def test_the_reference_period_is_the_one_left_out(panel, formula):
    dummies = " + ".join(f"in{year}" for year in YEARS)
    expected = rq(f"y ~ {dummies} | firm + year", panel, weights="w").params
    np.testing.assert_allclose(rq(f"y ~ {formula}", panel, weights="w").params[-4:], expected)


def test_names_and_the_columns_without_a_reference(panel):
    def names(terms):
        return list(rq(f"y ~ {terms}", panel).params.index[1:])

    assert names("i(year, treated, ref=2002)") == [f"i(year)[{year}]:treated" for year in YEARS]
    assert names("i(year, ref=TRUE)") == names("i(year)") == [f"i(year)[200{at}]" for at in "1234"]
    assert len(names("i(year, treated)")) == 5
    assert len(names("C(year, Treatment(2002)):treated")) == 5  # nothing else spans `treated`


def test_the_plot_has_the_reference_at_zero(panel):
    formula = "y ~ i(year, treated, ref=2002) | firm + year"
    fit = rq(formula, panel)
    loaded = again(fit, levels=None)
    np.testing.assert_allclose(loaded.predict(panel), fit.fittedvalues)
    for model in (fit, loaded, uqr(formula, panel)):
        ax = model.iplot()
        np.testing.assert_allclose(ax.lines[0].get_xydata(), np.column_stack([YEARS, model.params]))
        assert ax.lines[-1].get_xydata().tolist() == [[2002, 0]]
        ends = [segment[:, 1] for segment in ax.collections[0].get_segments()]
        np.testing.assert_allclose(ends, model.conf_int())
    several = rq("y ~ i(since, ref=c(-1, -1000)) | firm + year", panel, [0.4, 0.6]).iplot()
    assert [text.get_text() for text in several.get_legend().texts] == ["τ = 0.4", "τ = 0.6"]
    assert several.get_xlim()[0] > -4
    with pytest.raises(ArgumentError, match="add one"):
        rq("y ~ treated", panel).iplot()


def test_refusals(panel):
    with pytest.raises(FormulaError, match="reference '1999' is not among"):
        rq("y ~ i(year, treated, ref=1999)", panel)
    with pytest.raises(FormulaError, match="takes the arguments"):
        rq("y ~ i(year, treated, bin=2)", panel)
    gap = panel.assign(y=panel.y.where(panel.year != 2002))
    for terms in ("i(year, treated, ref=2002)", "i(year, ref=c(2002, 2000))"):
        with pytest.raises(FormulaError, match="missing value"):
            rq(f"y ~ {terms}", gap)


def test_the_term_is_known_as_it_was_typed(panel):
    typed = "i(year, treated, ref=2002)"
    fit = lasso(f"y ~ w + {typed}", panel, alpha=1e-4)
    table = coefficient_table(fit, keep=typed, labels={"year": "Year"}, footer=[])
    assert list(table.as_frame().index) == [f"Year: {year} × treated" for year in YEARS]
    assert len(fit.iplot(term=typed).lines[0].get_xdata()) == len(YEARS)
