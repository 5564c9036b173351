"""Validation of the arguments of public functions.

Most checks take the argument's `name`, for the message, and its `value`. They return the value as a
plain Python object, or raise an `ArgumentError` that says how to correct it. `suggestion`
and `first_few` help to word such messages.
"""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import SupportsFloat, TypeGuard, TypeVar

import numpy as np

from qavg.core.limits import MAX_COLUMNS, MAX_REPEATS
from qavg.exceptions import ArgumentError, LimitError

Word = TypeVar("Word", bound=str)
_MIN_SIMILARITY = 0.6  # difflib's customary measure of a likely misspelling
_QUANTILE_DIGITS = 10  # the most decimals that a typed quantile level is taken to have
_ALL_IN_R = -1  # the tau by which R's quantreg asks for the whole quantile process
_ROUNDING_ERROR = 1e-15  # relative error of one or two float operations
TAU_DIGITS = 12  # decimals kept of a computed quantile level, so that 1 - 0.9 is 0.1


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest known name, or "" if none is close."""
    lowered = {other.strip().lower(): other for other in known}
    matches = difflib.get_close_matches(name.strip().lower(), lowered, n=1, cutoff=_MIN_SIMILARITY)
    return f" Did you mean {lowered[matches[0]]!r}?" if matches else ""


def first_few(items: Sequence[str], most: int) -> str:
    """Join at most `most` items for a message, as in "a, b and 3 more"."""
    text = ", ".join(items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def choice(name: str, value: Word, allowed: Collection[str]) -> Word:
    """Require one of the `allowed` strings."""
    if not isinstance(value, str) or value not in allowed:
        known = ", ".join(map(repr, allowed))
        raise ArgumentError(f"{name}={value!r} is not known; use one of {known}.")
    return value


def is_whole(value: object) -> TypeGuard[int]:
    """Whether this is an integer of Python or numpy, and not True or False."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: object) -> TypeGuard[float]:
    """Whether this is a finite real number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_sequence(value: object) -> TypeGuard[Iterable[object]]:
    """Whether the value is an iterable of values. Strings and 0-d arrays count as scalars."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return False
    return getattr(value, "ndim", 1) > 0


def count(name: str, value: object, least: int = 1) -> int:
    """Require an integer of at least `least`."""
    if not is_whole(value) or value < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def optional_count(name: str, value: object, least: int = 1) -> int | None:
    return None if value is None else count(name, value, least)


def repeats(name: str, value: object, least: int = 1) -> int:
    """Require a number of draws, splits or paths, from `least` to `MAX_REPEATS`."""
    number = count(name, value, least)
    if number > MAX_REPEATS:
        raise LimitError(f"{name}={number:,} is past the limit of {MAX_REPEATS:,}; lower it.")
    return number


def listed(name: str, values: Iterable[object]) -> list[object]:
    """List an iterable, which may be endless. More than `MAX_COLUMNS` items is a `LimitError`."""
    items = list(islice(values, MAX_COLUMNS + 1))
    if len(items) > MAX_COLUMNS:
        raise LimitError(f"{name} has more values than the limit of {MAX_COLUMNS:,}; give fewer.")
    return items


def counts(name: str, value: object, least: int = 1) -> list[int]:
    """Require one or more integers of at least `least`; return them sorted and distinct."""
    items = listed(name, value) if is_sequence(value) else [value]
    # For an empty list, None is checked in its place, and so refused.
    return sorted({count(name, each, least) for each in items or [None]})


def flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ArgumentError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_written(value: SupportsFloat) -> float:
    """Convert to a float, such that a float32 0.1 becomes 0.1 and not 0.10000000149."""
    return float(str(value)) if isinstance(value, np.float32 | np.float16) else float(value)


def fraction(name: str, value: object) -> float:
    """Require a number strictly between 0 and 1."""
    if is_number(value) and 0 < value < 1:
        return as_written(value)
    message = f"{name} must lie strictly between 0 and 1, not {value!r}."
    if is_number(value) and 1 < value < 100:
        message += f" For {value}%, write {value / 100}."
    raise ArgumentError(message)


def tail_probability(alpha: float) -> float:
    """Return ``alpha / 2``. An alpha above 0.5 is refused, as it is probably a confidence level."""
    if fraction("alpha", alpha) > 0.5:
        raise ArgumentError(
            f"alpha is 1 less the confidence level, and at most 0.5; for {alpha:.0%}, write "
            f"alpha={1 - alpha:g}."
        )
    return as_written(alpha) / 2


def quantiles(tau: object) -> list[float]:
    """Require one or more distinct quantile levels in (0, 1); return them in the order given."""
    if getattr(tau, "dtype", None) == np.float32:  # pandas would hand out its values as doubles
        tau = np.asarray(tau)[()]
    if hasattr(tau, "columns"):
        raise ArgumentError("The data comes before tau, as in (formula, data, tau).")
    if (isinstance(tau, str) and tau == "all") or (is_number(tau) and tau == _ALL_IN_R):
        raise ArgumentError(
            "Every quantile is fitted only by a call of rq itself, with tau='all'. Elsewhere, "
            "give a grid, such as tau=np.arange(1, 100) / 100."
        )
    # Indexing with () turns a 0-d array into a scalar, and leaves any other array as it is.
    if hasattr(tau, "dtype"):  # through numpy, whose items keep their precision
        tau = np.asarray(tau)[()]
    values = listed("tau", tau) if is_sequence(tau) else [tau]
    levels = [_snap_to_decimal(fraction("tau", value)) for value in values]
    if not levels or len(set(levels)) < len(levels):
        raise ArgumentError(f"tau must hold at least one level and none twice, not {levels}.")
    return levels


def _snap_to_decimal(tau: float) -> float:
    """Remove floating point error from a level, so that 0.1 + 0.2 can be looked up as 0.3."""
    rounded = round(tau, _QUANTILE_DIGITS)
    return rounded if abs(rounded - tau) < _ROUNDING_ERROR * tau else tau


def names(value: object) -> list[str]:
    """One name or several, as a list."""
    return [str(name) for name in (value if is_sequence(value) else [value])]


def refuse_unused(reason: str, **options: bool) -> None:
    """Refuse options that were set but would have no effect.

    Each keyword names an option and says whether it was set. `reason` completes the sentence
    "`option` has no effect ...".
    """
    for name, is_set in options.items():
        if is_set:
            raise ArgumentError(f"`{name}` has no effect {reason}; leave it out.")
