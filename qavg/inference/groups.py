"""Recognises a model with a dummy for each of many groups, where some kinds of error fail.

nid takes each row's density from the gap between two neighbouring fits. With a dummy for a small
group, both fits pass through the same few rows, and gaps near zero give huge densities.
`python -m validation beyond effects` measures the coverage behind these numbers.
"""

from qavg.design.values import Floats

_MANY = 9  # dummies, so ten groups
_SMALL = 30  # rows in a group


def has_groups(X: Floats, largest: float) -> bool:
    """Whether many columns are each zero outside `largest` rows, and together cover most rows."""
    n, p = X.shape
    if p < _MANY or 2 * p * largest < n:
        return False
    used = X != 0
    rare = used.sum(axis=0) <= min(largest, n / 4)
    return bool(rare.sum() >= _MANY and 2 * used[:, rare].any(axis=1).sum() >= n)


def has_small_groups(X: Floats) -> bool:
    return has_groups(X, _SMALL)
