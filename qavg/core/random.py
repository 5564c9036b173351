"""A random generator whose numbers are independent of the user's simulated data."""

import numpy as np

_STREAM = 2**31 - 1  # an arbitrary second word of the seed


def independent_rng(seed: int = 0) -> np.random.Generator:
    """Return a generator whose stream differs from that of ``np.random.default_rng(seed)``.

    Simulated data often comes from numpy's generator with a small seed. Drawing the same numbers
    again would give "noise" that is a function of the data's columns.
    """
    return np.random.default_rng([seed, _STREAM])
