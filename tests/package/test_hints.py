"""Habits from other packages get a hint, in words that any console can show."""

import ast
import pickle
from pathlib import Path

import pytest

import qavg
from qavg import backtest, csa, holdout, rq
from qavg.exceptions import ArgumentError, FormulaError, QavgError
from tests.cases import METHODS, with_extras

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@every_method
def test_arguments_in_another_packages_order(method, data):
    with pytest.raises(ArgumentError, match="formula comes before the data"):
        method(data, "y ~ a")
    with pytest.raises(ArgumentError, match="response comes before the predictors"):
        method(data[["a", "b"]], data.y)


def test_an_evaluations_arguments_in_another_order(data):
    with pytest.raises(ArgumentError, match=r"holdout\(methods, 'y ~ x', data\)"):
        holdout(rq, data, "y ~ a", train_size=30)
    with pytest.raises(ArgumentError, match="Use tau= here"):
        backtest(rq, "y ~ a", data, q=0.1, window=30)


@every_method
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("q", "tau"), ("sample_weight", "weights"), ("random_state", "seed"), ("weigths", "weights")],
)
def test_another_packages_keyword(method, data, theirs, ours):
    with pytest.raises(TypeError, match=f"no argument '{theirs}'.*{ours}") as caught:
        method("y ~ a", data, **{theirs: 0.5})
    assert isinstance(caught.value, QavgError)


@every_method
@pytest.mark.parametrize("tau", [0.5, [0.3, 0.7]])
def test_another_packages_attribute(method, data, tau):
    fit = method("y ~ a + b", with_extras(data), tau)
    with pytest.raises(AttributeError, match="fitted already"):
        fit.fit(q=0.5)
    with pytest.raises(AttributeError, match="Use params"):
        _ = fit.coef_
    with pytest.raises(ArgumentError, match="Only tar, caviar"):
        fit.forecast(3)
    assert not hasattr(fit, "fit")
    assert pickle.loads(pickle.dumps(fit)).tau == tau


def test_what_only_some_methods_have_names_the_alternative(data):
    with pytest.raises(AttributeError, match=r"use bootstrap\(\)"):
        csa("y ~ a + b", data).conf_int()
    with pytest.raises(ArgumentError, match="Only tar, caviar"):
        rq("y ~ a", data, [0.3, 0.7]).plot_fan(steps=2)


def test_every_message_is_ascii():
    messages = []
    for file in Path(qavg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            is_warning = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "_warn"
            if is_warning or isinstance(node, ast.Raise):
                messages.append(ast.unparse(node))
    assert len(messages) > 100
    assert [message for message in messages if not message.isascii()] == []


@pytest.mark.parametrize(
    ("formula", "hint"),
    [("y ~ i.g", r"factor\(g\)"), ("y ~ a##b", r"a \* b"), ("y ~ c.a", "Write a")],
)
def test_statas_terms(data, formula, hint):
    with pytest.raises(FormulaError, match=hint):
        rq(formula, data)


def test_a_restriction_may_quote_a_name_as_the_formula_does(data):
    fit = rq("y ~ `my a` + b", data.rename(columns={"a": "my a"}))
    assert fit.t_test("`my a` + b").effect == pytest.approx(fit.params.iloc[1:].sum())


def test_terms_that_no_subset_has_are_noted(data):
    assert "2 of the terms are in no subset" in str(csa("y ~ .", data, k=1, max_models=2).summary())
