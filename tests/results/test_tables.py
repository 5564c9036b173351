"""Tables for papers, and summaries of many quantiles."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

from qavg import coefficient_table, csa, datasets, lasso, rq
from qavg.exceptions import ArgumentError, RankWarning
from tests.cases import despite_doubts, sample

DATA = sample(400).assign(firm=np.arange(400) % 20, year=np.arange(400) // 50)
NASTY = "a|b *c* <i>_d_ & 5% \\x{$} [e](f)"


@pytest.fixture(scope="module")
def fits():
    return {
        "pooled": rq("y ~ a + b + c + g", DATA, se="ker"),
        "dummies": rq("y ~ a * g + c + factor(year)", DATA, cluster="firm"),
        "within": rq("y ~ a + c | firm + year", DATA),
    }


def coefficients(table):
    names = table.as_frame().index[: table._body_rows]
    return [name for name in names if name]


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"keep": ["c", "a"]}, ["c", "a"]),
        ({"keep": "g"}, ["g[T.v]", "g[T.w]"]),
        ({"keep": "a:*", "drop": "*w]"}, ["a:g[T.v]"]),
        ({"keep": re.compile("^[bc]$")}, ["b", "c"]),
        ({"drop": ["year", "a : g", "g", "Intercept"]}, ["a", "b", "c"]),
    ],
)
def test_keep_and_drop(fits, options, names):
    assert coefficients(coefficient_table(fits, **options)) == names


def test_the_rows_under_the_coefficients(fits):
    table = coefficient_table(fits, drop="factor(year)", rows={"Sample": ["all", "all", 0.5]})
    rows = {name: list(cells) for name, cells in table.as_frame().iterrows()}
    assert rows["year effects"] == ["No", "Yes", "Yes"]
    assert rows["firm effects"] == ["No", "No", "Yes"]
    assert rows["Standard errors"] == ["ker", "boot", "cluster"]
    assert rows["Clustered by"] == ["", "firm", "firm"]
    assert rows["Clusters"] == ["", "20", "20"]
    assert rows["Sample"] == ["all", "all", "0.5000"]
    assert "g effects" not in rows


def test_labels(fits):
    labels = {"a": "Age", "g": "Group", "g[T.w]": "West", "y": "Pay", "firm": "Firm", "Rows": "N"}
    table = coefficient_table(fits, keep=["a", "g", "a:g"], labels=labels | {"unused": "?"})
    assert coefficients(table) == ["Age", "Group: v", "West", "Age × Group: v", "Age × West"]
    frame = table.as_frame()
    assert list(frame.loc["Response"]) == ["Pay"] * 3
    assert list(frame.loc["N"]) == ["400"] * 3
    assert "Firm effects" in frame.index


def test_stars_follow_the_p_values(fits):
    fit = fits["dummies"]
    for stars, levels in [(True, [0.1, 0.05, 0.01]), ([0.001, 0.5], [0.5, 0.001]), (False, [])]:
        table = coefficient_table(fit, stars=stars, below=None)
        found = [text.count("*") for text in table.as_frame().iloc[: len(fit.params), 0]]
        assert found == [sum(p < level for level in levels) for p in fit.pvalues]
    assert "* p < 0.5, ** p < 0.001." in coefficient_table(fit, stars=[0.001, 0.5]).notes


def test_what_stands_below(fits):
    fit = fits["pooled"]
    lower, upper = fit.conf_int(0.1).loc["c"]
    expected = {
        "errors": f"({fit.bse['c']:.2f})",
        "t": f"({fit.tvalues['c']:.2f})",
        "p": f"({fit.pvalues['c']:.2f})",
        "intervals": f"[{lower:.2f}, {upper:.2f}]",
    }
    for below, text in expected.items():
        table = coefficient_table(fit, keep="c", below=below, alpha=0.1, digits=2)
        assert table.as_frame().iloc[1, 0] == text
    assert table.notes == ["90% confidence intervals are in brackets."]


def test_fits_without_errors_say_so():
    ranks = rq("y ~ a + b", DATA, se="rank")
    table = coefficient_table([ranks, csa("y ~ a + b", DATA), lasso("y ~ a + c", DATA)], stars=True)
    lower, upper = ranks.conf_int().loc["a"]
    assert list(table.as_frame().iloc[3]) == [f"[{lower:.4f}, {upper:.4f}]", "", ""]
    assert "*" not in table.as_frame().to_csv()
    assert table.notes[-1] == "A fit without standard errors has no stars."


def test_latex(fits):
    table = coefficient_table(fits, keep="b", stars=True, labels={"b": NASTY}, notes="100% ours")
    latex = table.as_latex(caption="R&D", label="tab:main_1", booktabs=True)
    assert rf"${fits['pooled'].params['b']:.4f}{{}}^{{***}}$" in latex
    for part in (r"\caption{R\&D}", r"\label{tab:main_1}", r"\& 5\%", r"100\% ours"):
        assert part in latex
    assert latex.count(r"\midrule") == 2
    assert "rule" not in table.as_latex()
    tiny = coefficient_table(rq("y ~ I(1e9 * a)", DATA)).as_latex()
    assert r"\times10^{-9}" in tiny


def test_markdown_keeps_its_cells_and_users_text(fits):
    markdown = MarkdownIt().enable("table")
    table = coefficient_table(fits, keep="a", stars=True, labels={"a": NASTY}, title=NASTY)
    page = markdown.render(table.as_markdown())
    assert not re.search("<(i|em|a)[ >]", page)
    cells = [re.findall("<td[^>]*>(.*)</td>", row) for row in page.split("<tr>")[2:]]
    assert [row[1:] for row in cells] == table.as_frame().to_numpy().tolist()
    assert cells[0][0] == NASTY.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    assert "<table>" in markdown.render(fits["pooled"].summary().as_markdown())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "factor(yeer)"}, r"matches no.*factor\(year\)"),
        ({"below": "se"}, "below"),
        ({"stars": [5]}, "stars"),
        ({"stars": "yes"}, "stars"),
        ({"digits": -1}, "digits"),
        ({"labels": ["A"]}, "dict"),
        ({"rows": {"x": [1]}}, "3 values"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(ArgumentError, match=message):
        coefficient_table(fits, **options)


def test_a_label_is_a_plain_key_and_headings_differ(fits):
    with pytest.raises(ArgumentError, match="plain key"):
        coefficient_table(fits).as_latex(label="a}\\input{b")
    with pytest.raises(ArgumentError, match="same heading"):
        coefficient_table({1: fits["pooled"], "1": fits["within"]})


@pytest.mark.parametrize("method", [rq, csa, lasso])
def test_nineteen_quantiles_fit_a_hundred_columns(method):
    fit = method("y ~ a + b + g", DATA, np.arange(1, 20) / 20)
    lines = str(fit.summary()).splitlines()
    assert max(map(len, lines)) <= 100
    shown = [text for line in lines if line.startswith("a ") for text in line.split()[1:]]
    pd.testing.assert_series_equal(
        pd.Series(shown, fit.params.columns, float, "a"), fit.params.loc["a"].round(4)
    )


def test_least_squares_stands_beside_the_quantiles():
    ols = smf.ols("y ~ g * a + C(year)", DATA).fit(cov_type="HC1")
    fit = rq("y ~ a * g + factor(year)", DATA, [0.3, 0.7], se="ker")
    table = coefficient_table({"Q": fit, "OLS": ols}, drop="year", stars=True, below="intervals")
    frame = table.as_frame()
    assert coefficients(table) == [name for name in fit.params.index if "year" not in name]
    assert frame["OLS"]["a"] == f"{ols.params['a']:.4f}***"
    assert frame["OLS"]["a:g[T.v]"].startswith(f"{ols.params['g[T.v]:a']:.4f}")
    assert frame["OLS"].iloc[1] == "[{:.4f}, {:.4f}]".format(*ols.conf_int().loc["Intercept"])
    assert list(frame.loc["Estimator"]) == ["rq", "rq", "OLS"]
    assert list(frame.loc["year effects"]) == ["Yes"] * 3
    assert r"\multicolumn{2}{c}{Q} & \multicolumn{1}{c}{OLS}" in table.as_latex()


def test_the_footer_can_be_chosen_and_tells_estimators_apart(fits):
    cured = rq("y ~ a + c | firm", DATA.assign(w=1 + DATA.year), weights="w", jackknife=True)
    frame = coefficient_table([fits["within"], fits["pooled"], cured]).as_frame()
    assert frame.index[0] == "Intercept"
    assert list(frame.loc["Estimator"]) == ["rq", "rq", "jackknife"]
    assert list(frame.loc["Weighted"]) == ["No", "No", "Yes"]
    chosen = coefficient_table(fits, keep="a", footer=["Rows", "effects"]).as_frame()
    assert list(chosen.index[2:]) == ["Rows", "g effects", "year effects", "firm effects"]
    assert len(coefficient_table(fits, keep="a", footer=[]).as_frame()) == 2


def test_a_crossing_keeps_its_terms_and_one_label_is_one_row(fits):
    assert coefficients(coefficient_table(fits, keep="a * g"))[:3] == ["a", "g[T.v]", "g[T.w]"]
    two = [rq("y ~ a", DATA), rq("y ~ b", DATA)]
    assert coefficients(coefficient_table(two, labels={"a": "x", "b": "x"})) == ["Intercept", "x"]
    with pytest.raises(ArgumentError, match="the label 'x'"):
        coefficient_table(fits, labels={"a": "x", "b": "x"})


def test_small_and_absent_numbers():
    with pytest.warns(RankWarning):
        fit = rq("y ~ I(1000 * c) + I(2 * a) + a", DATA)
    cells = list(coefficient_table(fit, digits=2, footer=[]).as_frame().iloc[:, 0])
    assert cells[-1] == "n/a"
    assert float(cells[3].strip("()")) == pytest.approx(fit.bse.iloc[1], abs=5e-5, rel=0.01)


def test_a_wide_table_gets_smaller_type(fits):
    wide = coefficient_table(rq("y ~ a", DATA, np.arange(1, 10) / 10), stars=True)
    assert r"\scriptsize" in wide.as_latex()
    assert r"\resizebox" in wide.as_latex(shrink=True)
    assert "tabcolsep" not in coefficient_table(fits).as_latex()


def test_its_picture_compares_the_fits(fits):
    levels = [0.3, 0.5, 0.7]
    models = {"one": rq("y ~ a", DATA, levels), "two": rq("y ~ a + b", DATA, levels)[[0.3, 0.7]]}
    models["OLS"] = smf.ols("y ~ a", DATA).fit()
    (panel,) = coefficient_table(models, keep="a", labels={"a": "Age"}).plot()
    assert panel.get_title() == "Age"
    for line, (name, model) in zip(panel.lines, models.items(), strict=True):
        assert line.get_label() == name
        assert_allclose(line.get_ydata(), model.params.loc["a"])
    points = coefficient_table(fits, keep=["a", "b"]).plot()
    assert [label.get_text() for label in points[1].get_xticklabels()] == list(fits)


def test_a_factor_has_one_row_however_it_is_written():
    terms = ["factor(year) + g:a", "C(year, sum) + a:g", "relevel(factor(year), '3')"]
    models = [rq(f"y ~ a + {term}", DATA, se="ker") for term in terms]
    models += [smf.ols("y ~ a * C(g) + C(year, Sum)", DATA).fit(), rq("y ~ a | year:g", DATA)]
    models += [smf.rlm("y ~ a + C(g):C(year)", DATA).fit(), smf.gee("y ~ a", "firm", DATA).fit()]
    frame = coefficient_table(models, keep="a").as_frame()
    assert list(frame.loc["year effects"]) == ["Yes"] * 4 + ["No", "Yes", "No"]
    assert list(frame.loc["g × year effects"]) == ["No"] * 4 + ["Yes", "Yes", "No"]
    assert [name for name in frame.index if "effects" in name and "a" in name.split()] == []
    assert "Weighted" not in frame.index


def test_one_regressor_has_one_row_and_its_label():
    data = DATA.assign(flag=DATA.c > 0)
    models = [smf.ols("y ~ C(g) + I(a**2) + flag", data).fit()]
    models += [rq(f"y ~ {g} + I(a**2) + flag", data, se="ker") for g in ("g", "factor(g)")]
    table = coefficient_table(models, labels={"g": "G"}, below=None, footer=[])
    assert list(table.as_frame().index[:3]) == ["Intercept", "G: v", "G: w"]
    assert len(table.as_frame()) == 5
    assert (table.as_frame() != "").all(axis=None)


@pytest.mark.parametrize(
    "note", ["- a dash", "+ a plus", "1. first", "2) second", "---", "> quoted"]
)
def test_a_note_is_a_paragraph_of_markdown_whatever_it_starts_with(data, note):
    page = MarkdownIt().render(coefficient_table(rq("y ~ a", data), notes=[note]).as_markdown())
    assert f"<p>{html.escape(note)}</p>" in page


@pytest.mark.filterwarnings("ignore::qavg.exceptions.QavgWarning")
def test_the_order_of_a_products_variables_changes_no_row_and_no_label(data):
    data["h"] = np.arange(60) // 30
    fits = [rq("y ~ a:b | g^h", data), rq("y ~ c + b:a | h^g", data)]
    table = coefficient_table(fits, footer=["effects"], labels={"b:a": "Both"}).as_frame()
    assert "Both" in table.index
    assert table.filter(like="effects", axis=0).values.tolist() == [["Yes", "Yes"]]


@despite_doubts
def test_a_factor_whose_dummies_are_shown_has_its_effects_too():
    wage = datasets.load_wage()
    fits = [
        rq(f"lwage ~ educ {rest}", wage, se="ker") for rest in ("| numdep", "+ factor(numdep)", "")
    ]
    table = coefficient_table(fits, footer=["effects"]).as_frame()
    assert table.iloc[-1].tolist() == ["Yes", "Yes", "No"]


def test_a_tidy_frame_stands_beside_fits(wage):
    data = wage.assign(area=np.where(wage.south, "south", "other"))
    fits = rq("lwage ~ educ + exper + I(exper**2) + area", data, [0.25, 0.75])
    effects = fits.marginal_effects()
    table = coefficient_table({"fit": fits[0.25], "effects": effects}, labels={"area": "Area"})
    cells = table.as_frame()
    assert list(cells) == ["fit", "effects 0.25", "effects 0.75"]
    assert cells.loc["educ", "fit"] == cells.loc["educ", "effects 0.25"]
    assert cells.loc["Area: south - other", "effects 0.75"] == f"{effects.estimate.iloc[-1]:.4f}"
    assert cells.loc["Rows"].tolist() == ["526", "", ""]
    assert len(table.plot())
    with pytest.raises(ArgumentError, match="alpha=0.05, but the table has alpha=0.1"):
        coefficient_table(effects, alpha=0.1)


def test_a_frame_in_brooms_names_or_with_estimates_alone():
    frame = pd.DataFrame({"term": ["a"], "estimate": [1], "std.error": [0.5], "p.value": [0.04]})
    table = coefficient_table([frame, frame[["term", "estimate"]]], stars=True, digits=1)
    assert table.as_frame().to_numpy().tolist() == [["1.0**", "1.0"], ["(0.5)", ""]]
    with pytest.raises(ArgumentError, match="several rows for 'a'"):
        coefficient_table(pd.concat([frame, frame]))
    with pytest.raises(ArgumentError, match="`term` and `estimate`"):
        coefficient_table(frame.drop(columns="term"))
