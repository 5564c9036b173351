"""Random numbers that must not resemble the data."""

import numpy as np

# Simulated data often comes from numpy's generator at a small seed. The same numbers would be a
# function of its columns, and no noise at all.
_OWN_STREAM = 2**31 - 1


def own_random(seed: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, _OWN_STREAM])
