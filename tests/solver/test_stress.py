"""The problems on which a stress run has found a fault, each with its cause."""

import pytest

from validation.stress.solver import failures

SEEDS = {
    "nearly dependent columns need more refinement": [17605, 38995, 61017, 72073, 91407, 97752],
    "a large basis row must not set the intercept": [19903, 37849, 57877, 66509, 68930, 92458],
    "rounding in the tableau passes for a residual": [69702, 78250],
}


@pytest.mark.parametrize("seeds", SEEDS.values(), ids=SEEDS)
def test_hard_problems(seeds):
    assert [seed for seed in seeds if failures(seed)] == []
