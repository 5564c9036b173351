"""Rows that tell of each other are left out together, so that remembering them earns nothing."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import auto, hinges, rq, stack
from qavg.data.building.build import DataOptions, build
from qavg.ensemble.shuffle import shuffle
from qavg.exceptions import ArgumentError, DataError
from tests.cases import nearest
from tests.oracles import loss

pytestmark = pytest.mark.filterwarnings("ignore::qavg.exceptions.InferenceWarning")


METHODS = {"hinges": hinges, "auto": auto, "stack": partial(stack, [rq, nearest])}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def firms(count, times, blur, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(count, 4)), columns=["a", "b", "c", "y"])
    data["y"] += data.a
    data = data.loc[data.index.repeat(times)]
    return (data + blur * random.normal(size=data.shape)).reset_index(names="firm")


@every_method
@pytest.mark.parametrize("blur", [0, 1e-3])
def test_copies_and_clusters_do_not_flatter(method, blur):
    data = firms(100, 4, blur)
    options = {"cluster": "firm"} if blur else {}
    fit = method("y ~ . - firm" if not blur else "y ~ .", data, 0.8, **options)
    new = firms(2000, 1, 0, seed=1)
    least = loss(new.y - new.a - 0.8416, 0.8) / 2000
    assert loss(new.y - fit.predict(new), 0.8) / 2000 < 1.15 * least
    assert loss(data.y - fit.cv_predictions, 0.8) > 0.95 * loss(data.y - data.a - 0.8416, 0.8)


@every_method
def test_the_names_and_the_order_of_clusters_do_not_matter(method):
    data = firms(20, 3, 0.3)
    other = data.assign(firm=10**17 - data.firm).sample(frac=1, random_state=0)
    fits = [method("y ~ a + b", own, cluster="firm") for own in (data, other)]
    assert_allclose(fits[0].predict(data), fits[1].predict(data), atol=1e-9)
    assert dict(fits[0].bootstrap(2).summary().facts)["Resampled"] == "20 clusters"


def test_equal_rows_of_a_discrete_table_are_not_copies():
    data = pd.DataFrame(np.random.default_rng(0).integers(3, size=(200, 4)), columns=list("abcy"))
    shuffled = shuffle(build("y ~ .", data, DataOptions()), np.random.default_rng(0))
    assert list(shuffled.blocks) == list(range(200))


def test_nor_are_many_rows_of_zeros():
    data = firms(300, 1, 0).drop(columns="firm")
    data[:150] = 0.0
    shuffled = shuffle(build("y ~ .", data, DataOptions()), np.random.default_rng(0))
    assert list(shuffled.blocks) == list(range(300))


def test_clusters_that_cannot_be_left_out():
    data = firms(20, 3, 0.3).assign(half=np.arange(60) % 2)
    with pytest.raises(DataError, match="at least 5 of them"):
        hinges("y ~ a", data, cluster="half")
    with pytest.raises(ArgumentError, match="not two"):
        hinges("y ~ a", data, cluster=["firm", "half"])
    with pytest.raises(ArgumentError, match="drop the bar"):
        auto("y ~ a | firm", data, cluster="firm")
    with pytest.raises(ArgumentError, match="`cv` has no effect"):
        stack([rq], "y ~ a", data, cluster="firm", cv=3)
