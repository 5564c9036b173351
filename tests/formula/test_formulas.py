import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from qavg import jma, rq
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import DataError, FormulaError, LimitError, QavgError
from qavg.formula.functions.bases import NUMERIC_TRANSFORMS
from qavg.formula.functions.operators import GENERAL, NUMERIC
from tests.cases import sample
from tests.saving.cases import again


def design(formula, data, **reading):
    return build(formula, data, DataOptions(**reading))


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(a + b)^2", "Intercept a b a:b"),
        ("(a + b + c)**2 - a:b", "Intercept a b c a:c b:c"),
        ("(. - g)^2", "Intercept a b c a:b a:c b:c"),
        ("b:a + a*b", "Intercept a b b:a"),
        ("a/b", "Intercept a a:b"),
        ("b %in% a + a", "Intercept a b:a"),
        ("(a + b)/c", "Intercept a b a:b:c"),
        ("a - 1", "a"),
        ("0 + a", "a"),
        ("-1 + a + 1", "Intercept a"),
        ("0 + g", "g[u] g[v] g[w]"),
        ("g/a", "Intercept g[T.v] g[T.w] g[u]:a g[v]:a g[w]:a"),
        ("a*g", "Intercept a g[T.v] g[T.w] a:g[T.v] a:g[T.w]"),
        ("a + offset(b)", "Intercept a"),
        ("relevel(g,2)", "Intercept relevel(g,2)[T.u] relevel(g,2)[T.w]"),
        ("0+interaction(a>9,g)", " ".join(f"interaction(a>9,g)[False.{g}]" for g in "uvw")),
        ("{a+b}", "Intercept {a+b}"),
        ("relevel(g,'v')", "Intercept relevel(g,'v')[T.u] relevel(g,'v')[T.w]"),
    ],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_terms_expand_as_in_r(data, right, names, engine):
    assert design(f"y ~ {right}", data, engine=engine).names == names.split()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(-k^2)", lambda d: -(d.k**2)),
        ("I(2^-k)", lambda d: 0.5**d.k),
        ("I(k %% 3 + k %/% 2)", lambda d: d.k % 3 + d.k // 2),
        ("I(a > 0 & b < 1 | k == 2)", lambda d: (d.a > 0) & (d.b < 1) | (d.k == 2)),
        ("I(!a > 0)", lambda d: d.a <= 0),
        ("I(g == 'v')", lambda d: d.g == "v"),
        ("I(g %in% c('u', 'w'))", lambda d: d.g != "v"),
        ("I(k %in% 1:3)", lambda d: d.k.between(1, 3)),
        ("ifelse(a > 0, b, 0)", lambda d: d.b * (d.a > 0)),
        ("pmax(a, 0)", lambda d: d.a.clip(0)),
        ("log(k + 1, 2)", lambda d: np.log2(d.k + 1)),
        ("np.log(k + 1)", lambda d: np.log(d.k + 1)),
        ("sqrt(abs(exp(a)))", lambda d: np.exp(d.a / 2)),
        ("scale(a)", lambda d: (d.a - d.a.mean()) / d.a.std()),
        ("standardize(a)", lambda d: (d.a - d.a.mean()) / d.a.std(ddof=0)),
        ("I(a - mean(a))", lambda d: d.a - d.a.mean()),
        ("I(a - np.mean(a))", lambda d: d.a - d.a.mean()),
        ("I(a > quantile(a, 0.3))", lambda d: d.a > d.a.quantile(0.3)),
        ("poly(a, 2, raw=TRUE)", lambda d: d.a**2),
        ("double(a)", lambda d: 2 * d.a),
        ("I(a * factor_of_mine)", lambda d: 3 * d.a),
        ("Q('a')", lambda d: d.a),
    ],
)
def test_expressions_mean_what_they_do_in_r_and_are_remembered(data, term, expected):
    double, factor_of_mine = (lambda x: 2 * x), 3  # noqa: F841
    data["k"] = np.arange(len(data)) % 5
    built = build(f"y ~ {term}", data, DataOptions())
    assert_allclose(built.X[:, -1], expected(data))
    for rows in ([7], [3, 1]):
        assert_allclose(built.recipe.apply(data.iloc[rows]).X, built.X[rows])


@pytest.mark.parametrize(
    "right",
    [
        "a * g",
        "C(g, Sum)",
        "C(g, Poly)",
        "C(g, Helmert)",
        "C(g, Treatment(reference='v'))",
        "bs(a, df=5)",
        "bs(a, knots=[0, 0.5], degree=2)",
        "center(a):b",
        "0 + g:a",
    ],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_columns_equal_patsys(data, right, engine):
    ours, theirs = design(f"y ~ {right}", data, engine=engine).X, patsy.dmatrix(right, data)
    order = lambda X: X[:, np.lexsort(X.round(9))]  # noqa: E731
    assert_allclose(order(ours), order(np.asarray(theirs)), atol=1e-12)


def test_the_dot_leaves_out_the_response_and_options(data):
    data = data.rename(columns={"y": "S.L"}).assign(w=2.0, id=np.arange(60) // 3)
    for left in ("scale(`S.L`)", "exp(S.L)"):
        names = rq(f"{left} ~ . - g", data, weights="w", se="cluster", cluster="id").params.index
        assert list(names) == ["Intercept", "a", "b", "c"]


def test_thousands_of_columns_work_under_the_dot_and_written_out():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 5001))).add_prefix("v")
    assert design("v0 ~ .", data).X.shape == (5, 5001)
    assert design("v0 ~ " + " + ".join(data.columns[1:]), data).X.shape == (5, 5001)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ . - bb", FormulaError, "'bb'.*Did you mean 'b'"),
        ("y ~ A", FormulaError, "Did you mean 'a'"),
        ("y ~ logg(a)", FormulaError, "Did you mean 'log'"),
        ("y ~ lag(a)", FormulaError, "add_lags"),
        ("y ~ a.shift(1)", FormulaError, "add_lags"),
        ("y ~ a.mean()", FormulaError, r"mean\(a\)"),
        ("y ~ a^2", FormulaError, r"I\(a\^2\)"),
        ("y ~ a/2", FormulaError, r"I\("),
        ("y ~ a + (1 | g)", FormulaError, "no random effects"),
        ("y ~ my var", FormulaError, "backticks"),
        ("y ~ (a", FormulaError, r"needs '\)'"),
        ("a + b", FormulaError, "no response"),
        ("y ~ y + a", FormulaError, "right side too"),
        ("y ~ 0", FormulaError, "no columns"),
        ("y ~ offset(a):b", FormulaError, "interaction"),
        ("y ~ mean(a)", FormulaError, "value for each row"),
        ("y ~ sqrt(a, b)", FormulaError, "takes 1 argument"),
        ("y ~ sqrt(a, base=2)", FormulaError, "takes"),
        ("y ~ bs(a, df=2)", FormulaError, "at least 3"),
        ("y ~ I(g == 1)", FormulaError, "text with a number"),
        ("y ~ __import__('os')", FormulaError, "not known"),
        ("y ~ log(a - a)", DataError, r"'log\(a - a\)' is infinite in 60 of 60"),
        ("y ~ log(a)", DataError, "undefined in"),
        ("g ~ a", DataError, "must hold numbers"),
        ("y ~ " + "(" * 99 + "a" + ")" * 99, LimitError, "deeper"),
        ("y ~ " + ":".join("a" * 999), LimitError, "deeper"),
        ("y ~ a" + " " * 10**6, LimitError, "characters"),
        ("y ~ bs(a, df=500):bs(b, df=500)", LimitError, "250,001 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_formulas_name_their_cause(data, formula, error, message):
    with pytest.raises(error, match=message):
        design(formula, data)


def test_an_expansion_past_the_limit_is_refused():
    data = pd.DataFrame(np.ones((3, 200))).add_prefix("v")
    with pytest.raises(LimitError, match="limit is 100,000"):
        design("v0 ~ .^9", data)


def test_the_callers_own_names_come_before_rs_but_a_librarys_do_not(data):
    from math import exp  # noqa: F401

    center, T = (lambda x: x - 5), 4  # noqa: F841
    built = build("y ~ center(a) + I(b / T) + exp(c)", data, DataOptions())
    assert_allclose(built.X[:, 1:], np.column_stack([data.a - 5, data.b / 4, np.exp(data.c)]))


def test_a_function_that_looks_at_other_rows_predicts_only_its_own(data):
    from scipy.stats import zscore

    for term in ("zscore(a)", "np.cumsum(a)"):
        fit = rq(f"y ~ {term}", data)
        for model in (fit, again(fit, {"zscore": zscore, "np.cumsum": np.cumsum}, levels=None)):
            assert_allclose(model.predict(data), fit.fittedvalues)
            with pytest.raises(FormulaError, match="depends on other rows"):
                model.predict(data[::-1])


def test_a_constant_column_that_served_as_the_intercept_cannot_vary(data):
    fit = rq(data.y, data[["a"]].assign(post=1))
    with pytest.raises(DataError, match="'post' was 1 in every row"):
        fit.predict(data.assign(post=0))


def test_a_column_never_comes_from_the_callers_scope(data):
    outside = np.ones(len(data))  # noqa: F841
    with pytest.raises(FormulaError, match="add it to the data"):
        rq("y ~ outside", data)
    fit, a = rq("y ~ a + log(b^2)", data), data.a  # noqa: F841
    for name in "ab":
        with pytest.raises(DataError, match=f"no column '{name}'"):
            fit.predict(data.drop(columns=name))


def test_rows_with_a_gap_inside_a_transformation_are_the_only_ones_lost(data):
    data.loc[3, "a"] = np.nan
    for term in ("scale(a)", "bs(a, df=4)", "ns(a, 3)", "poly(a, 2)", "cut(a, 3)", "I(a > 0)"):
        assert_allclose(design(f"y ~ {term}", data).X, design(f"y ~ {term}", data.dropna()).X)


def test_products_of_small_integers_do_not_overflow():
    big = np.array([50_000, 60_000], np.int32)
    assert design("y ~ a:b", {"y": big, "a": big, "b": big}).X[0, 1] == 2.5e9


def test_a_candidate_formula_is_coded_as_if_it_stood_alone(data):
    fit = jma("y ~ .", data, models=["a * g", "a:g", "y ~ . - g"], criterion="aic")
    alone = [rq(f"y ~ {right}", data).objective / 60 for right in ("a * g", "a:g", "a + b + c")]
    assert_allclose(fit.candidates["loss"], alone)


def test_patsy_and_formulaic_matrices_keep_their_terms(data):
    import formulaic

    expected = rq("y ~ g + a", data)
    for y, X in (
        patsy.dmatrices("y ~ g + a", data),
        patsy.dmatrices("y ~ g + a", data, return_type="dataframe"),
        formulaic.model_matrix("y ~ g + a", data),
    ):
        assert [term.name for term in build(y, X, DataOptions()).terms] == ["g", "a"]
        pd.testing.assert_series_equal(rq(y, X).params, expected.params)
        assert_allclose(rq(y, X).predict(X), expected.fittedvalues)


WORDS = [*"abgy.012", "0.5", "-1", "1e400", "'u'", "`a`", "TRUE", "NULL", "NA", "pi", "c(1,2)"]
WORDS += ["[]", "df=4", "Sum", "(a>0)", "1:3"]
CALLS = [*NUMERIC_TRANSFORMS, *(name for name in NUMERIC | GENERAL if name[0].isalpha())]
CALLS += ["np.log", "np.where", "Q"]
SIGNS = [*"+-*/:^<&|,", "%in%", "%%", "=="]
expressions = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(SIGNS), inner)
        | st.builds("{}({})".format, st.sampled_from([*CALLS, "", "!", "-"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=10 * settings().max_examples)
@given(expressions | st.text("ab.~+-:()`'\\ ,=^1é²", max_size=12), st.booleans())
@pytest.mark.filterwarnings("ignore::qavg.exceptions.DataWarning")
def test_any_formula_gives_a_design_or_one_of_our_errors(text, on_left):
    data = sample(12)
    try:
        built = design(f"{text} ~ c" if on_left else f"y ~ {text}", data)
    except QavgError:
        return
    assert np.isfinite(built.X).all()
    assert np.isfinite(built.y).all()
    assert_allclose(built.recipe.apply(data.iloc[built.rows]).X, built.X)


def test_only_a_name_is_quoted_by_q(data):
    with pytest.raises(FormulaError, match=r"Q\(\) is not known"):
        design("y ~ Q(a + b)", data)


@pytest.mark.parametrize("term", ["I(g == 1)", "I(g > 1)", "I(g %in% c(1, 2))"])
def test_categories_of_text_are_not_compared_with_a_number(data, term):
    with pytest.raises(FormulaError, match="text with a number"):
        rq(f"y ~ {term}", data.assign(g=pd.Categorical(data.g, ordered=True)))


def test_an_equals_sign_outside_a_call_is_explained(data):
    with pytest.raises(FormulaError, match="write =="):
        rq("y ~ (a = b) + c", data)


def test_one_request_may_have_a_bin(data):
    data["band"] = pd.cut(data.a, [-9, 0, 9])
    fit = rq("y ~ b + band", data)
    request = data[["b", "band"]].iloc[3].to_dict()
    assert fit.predict(request).item() == pytest.approx(fit.fittedvalues.iloc[3])
