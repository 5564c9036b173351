"""An expression has R's meaning, or that of the library it comes from, or is refused."""

import runpy

import formulaic
import numpy as np
import pandas as pd
import patsy
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import holdout, rq
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import DataError, DataWarning, FormulaError
from tests.cases import sample

NEW = sample(20, seed=5).assign(a=lambda d: d.a / 2, b=lambda d: d.b / 2)


@pytest.fixture
def data():
    rows = np.arange(60)
    return sample().assign(
        k=rows % 7,
        flag=rows % 3 == 0,
        size=pd.Categorical.from_codes(rows % 3, ["small", "medium", "large"], ordered=True),
    )


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k * 3 // 2)", lambda d: d.k * 3 // 2),
        ("I(k * 3 %/% 2)", lambda d: d.k),
        ("I(-k // 2)", lambda d: -d.k // 2),
        ("I(k * 3 % 2)", lambda d: d.k * 3 % 2),
        ("I(k * 5 %% 3)", lambda d: d.k * 2),
        ("I(~flag)", lambda d: ~d.flag),
        ("I(flag + flag)", lambda d: 2 * d.flag),
        ("I(size >= 'medium')", lambda d: d["size"] != "small"),
        ("I(factor(k) == '3')", lambda d: d.k == 3),
        ("ifelse(flag, a > 0, b)", lambda d: np.where(d.flag, d.a > 0, d.b)),
        ("ifelse(k > 0, log(k), -1)", lambda d: np.log(d.k.where(d.k > 0)).fillna(-1)),
        ("ifelse(k > 0, 12 %/% k, 0)", lambda d: (12 // d.k.where(d.k > 0)).fillna(0)),
        ("cut(k, c(-1, 2, 9), labels = FALSE)", lambda d: 1 + (d.k > 2)),
        ("round(k * 5, -1)", lambda d: np.array([0, 0, 10, 20, 20, 20, 30])[d.k]),
        ("round(digits = 0, x = k + 0.5)", lambda d: d.k + d.k % 2),
        ("log(base = 2, x = k + 1)", lambda d: np.log2(d.k + 1)),
        ("factor(ifelse(flag, 0.1 + 0.7, 0.8) + (k > 9))", lambda d: 0 * d.k),
        (r"I(ifelse(flag, 'a\tb', 'atb') == 'atb')", lambda d: ~d.flag),
    ],
)
def test_an_expression_gives_its_column(data, term, expected):
    built = build(f"y ~ {term}", data, DataOptions())
    assert_allclose(built.X[:, -1], expected(data))
    assert_allclose(built.recipe.apply(data[5:7]).X, built.X[5:7])


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("I(0 < a < 1)", FormulaError, "&"),
        ("I(a == b == c)", FormulaError, "&"),
        ("I(a > 0 and b > 0)", FormulaError, "&"),
        ("I((a > 0) ^ flag)", FormulaError, "!="),
        ("I(k & 2)", FormulaError, "does not work on bits"),
        ("I(k == 1 | 2)", FormulaError, "each condition in full"),
        ("I(~k)", FormulaError, "true-or-false"),
        ("I(g %in% c(1, 2))", FormulaError, "text with a number"),
        ("I(size > 'huge')", FormulaError, "no place in the order"),
        ("I(relevel(g, 'w') > 'u')", FormulaError, "has no order"),
        ("C(g, levels=['u', 'v', 'W'])", FormulaError, "'w' is not among its levels"),
        ("C(g, Treatment('x'))", FormulaError, "not among its levels"),
        ("tanh(12 %/% k)", DataError, "undefined in 9 of 60"),
        ("ifelse(a > -9, sqrt(a), 0)", DataError, "undefined in"),
    ],
)
def test_what_could_mean_two_things_is_refused(data, term, error, message):
    with pytest.raises(error, match=message):
        build(f"y ~ {term}", data, DataOptions())


def test_a_level_that_looks_misspelt_gets_a_warning(data):
    with pytest.warns(DataWarning, match="Check the spelling"):
        assert rq("y ~ factor(g, levels=c('u', 'v', 'W'))", data).nobs == 40


@pytest.mark.parametrize("outer", ["C({}, contr.helmert)", "ordered({})", "interaction(flag, {})"])
def test_relevel_reorders_the_levels_for_any_function(data, outer):
    data["moved"] = pd.Categorical(data.g, ["v", "u", "w"])
    ours = build("y ~ " + outer.format("relevel(g, 'v')"), data, DataOptions())
    assert_array_equal(ours.X, build("y ~ " + outer.format("moved"), data, DataOptions()).X)


@pytest.mark.parametrize(
    "right",
    [
        "cr(a, df=4)",
        "cr(a, df=4, constraints='center')",
        "cr(a, knots=[-0.5, 0.5], lower_bound=-4, upper_bound=4)",
        "cc(a, df=5)",
        "te(cr(a, df=3), cr(b, df=3))",
        "te(cr(a, df=3), cc(b, df=4), constraints='center')",
        "bs(a, df=5, lower_bound=-4, upper_bound=4)",
        "bs(a, df=4, degree=1, include_intercept=True)",
        "standardize(a, center=False, ddof=1)",
        "scale(a, rescale=False)",
        "C(g, Diff)",
        "C(g, Sum('u'))",
        "C(g, Treatment(1))",
        "C(np.abs(np.sign(np.floor(a))), Treatment(-1))",
        "C(g, Poly(scores=[1, 2, 10]))",
        "C(g, [[1, 0], [0, 2], [3, 3]])",
        "C(g, levels=['w', 'u', 'v'])",
        "np.maximum(a, 0)",
        "np.where(a > 0, b, 0)",
    ],
)
def test_patsys_transforms_give_its_columns_for_old_and_new_rows(data, right):
    ours = build(f"y ~ {right}", data, DataOptions(engine="patsy"))
    theirs = patsy.dmatrix(right, data)
    assert_allclose(ours.X, theirs, atol=1e-10)
    assert_allclose(ours.recipe.apply(NEW).X, patsy.dmatrix(theirs.design_info, NEW), atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        "cs(a, df=4)",
        "bs(a, df=4, lower_bound=-1, upper_bound=1, extrapolation='clip')",
        "bs(a, df=4, extrapolation='extend')",
        "poly(a, degree=3)",
        "scale(a, center=False, ddof=0)",
        "exp2(a)",
        "C(g, contr.treatment('v'))",
        "C(g, contr.SAS)",
        "C(g, contr.helmert(reverse=False, scale=True))",
        "C(g, contr.diff(backward=False))",
        "C(g, contr.poly(scores=[1, 2, 10]))",
    ],
)
def test_formulaics_transforms_give_its_columns_for_old_and_new_rows(data, right):
    ours = build(f"y ~ {right}", data, DataOptions())
    theirs = formulaic.model_matrix(right, data)
    assert_allclose(ours.X, theirs, atol=1e-10)
    assert_allclose(ours.recipe.apply(NEW).X, theirs.model_spec.get_model_matrix(NEW), atol=1e-10)


def test_a_spline_takes_a_column_whose_knots_fall_on_its_boundary(data):
    data["spent"] = data.a.clip(lower=0)
    for spline in ("ns(spent, 3)", "bs(spent, df=5)"):
        fit = rq(f"y ~ {spline}", data)
        assert fit.params.notna().all()
        assert fit.objective < rq("y ~ spent", data).objective
        assert holdout(rq, f"y ~ {spline}", data, train_size=50, repeats=5).scores.loss.item() > 0


def test_a_function_gets_columns_of_their_own_types(data):
    data["day"] = pd.date_range("2024-01-01", periods=60, tz="Asia/Tokyo")

    def masked(x, flag):
        return x.mask(flag, 0)

    def odd(k):
        return k & 1

    def weekday(day):
        return day.dt.day_of_week

    def shouted(g):
        return g.str.upper() == "V"

    built = build("y ~ masked(a, flag) + odd(k) + weekday(day) + shouted(g)", data, DataOptions())
    expected = [data.a * ~data.flag, data.k % 2, data.k, data.g == "v"]
    assert_allclose(built.X[:, 1:], np.column_stack(expected))


def test_a_function_of_small_integers_does_not_overflow(data):
    data["k"] = (data.k * 20).astype(np.int8)
    assert_array_equal(
        build("y ~ np.square(k)", data, DataOptions()).X[:, 1], data.k.astype(int) ** 2
    )


@pytest.mark.parametrize("term", ["np.where(a > 0, 2, 1)", "np.select([a > 0], [2], 1)"])
def test_a_row_whose_condition_is_missing_is_dropped(data, term):
    data.loc[:4, "a"] = np.nan
    assert_array_equal(build(f"y ~ {term}", data, DataOptions()).X[:, 1], 1 + (data.a[5:] > 0))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / x.max(),
        lambda x: x - x.min(),
        lambda x: x - x.iloc[0],
        lambda x: x.rank(),
        lambda x: x > x.median(),
        lambda x: x.clip(upper=x.quantile(0.99)),
    ],
)
@pytest.mark.parametrize("rising", [False, True])
def test_any_function_of_other_rows_is_refused_on_new_data(data, function, rising):
    data = data.sort_values("a") if rising else data
    built = build("y ~ function(a)", data, DataOptions())
    assert_allclose(built.recipe.apply(data).X[built.rows], built.X)
    with pytest.raises(FormulaError, match="depends on other rows"):
        built.recipe.apply(data.head(9))


def test_a_stateful_transform_of_the_user_remembers_its_training_data(data):
    @formulaic.utils.stateful_transforms.stateful_transform
    def share(x, _state=None):
        return x / _state.setdefault("most", x.max())

    built = build("y ~ share(a)", data, DataOptions())
    assert_allclose(built.recipe.apply(NEW).X[:, 1], NEW.a / data.a.max())


@pytest.mark.parametrize("holder", [list, tuple, np.array, pd.Index, pd.array, pd.Series])
def test_levels_may_come_in_any_sequence(data, holder):
    order = holder(["w", "u", "v"])  # noqa: F841
    names = build("y ~ C(g, levels=order)", data, DataOptions()).names
    assert [name[-2] for name in names[1:]] == ["u", "v"]


@pytest.mark.parametrize("folder", ["old-packages", "site-packages-notes", "numpy"])
def test_the_users_function_wins_wherever_the_script_lies(data, tmp_path, folder):
    script = tmp_path / folder / "study.py"
    script.parent.mkdir()
    script.write_text("def log(x): return 2 * x\nfit = rq('y ~ log(a)', data)\n")
    fit = runpy.run_path(str(script), {"rq": rq, "data": data})["fit"]
    assert_allclose(fit.params, rq("y ~ I(2 * a)", data).params)


def test_a_missing_number_is_no_true_condition(data):
    data["given"] = data.k.where(data.index >= 5)
    built = build("y ~ np.where(given, 2, 1)", data, DataOptions())
    assert_array_equal(built.X[:, 1], 1 + (data.k[5:] > 0))


def test_dates_in_text_are_never_compared_by_the_alphabet(data):
    days = pd.date_range("2019-12-01", periods=60)
    data = data.assign(iso=days.astype(str), us=days.strftime("%m/%d/%Y"))
    assert_array_equal(build("y ~ I(iso > '2020')", data, DataOptions()).X[:, 1], days.year == 2020)
    for limit in ("12/15/2019", "2019-12-15"):
        with pytest.raises(FormulaError, match="pd.to_datetime"):
            build(f"y ~ I(us > '{limit}')", data, DataOptions())


def test_arrows_categories_keep_their_order_inside_pandas(data):
    backed = pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)
    for formula in ("y ~ size", "y ~ I(size > 'small')"):
        assert_array_equal(
            build(formula, backed, DataOptions()).X, build(formula, data, DataOptions()).X
        )
    with pytest.raises(DataError, match="more than one column named 'b'"):
        rq("y ~ a", pa.table(data).append_column("b", pa.array(data.c)))


@pytest.mark.parametrize(
    ("sequence", "total"),
    [("0, 1, length.out=1", 0), ("2, 2, length.out=3", 6), ("1, 2, length.out=3", 4.5)],
)
def test_a_sequence_of_a_given_length(data, sequence, total):
    fit = rq(f"I(0 * y + sum(seq({sequence}))) ~ 1", data)
    assert fit.params.item() == pytest.approx(total)
    with pytest.raises(FormulaError, match="not both"):
        rq(f"y ~ I(a * sum(seq({sequence}, by=1)))", data)
