"""The contrasts that a formula can ask for, under the names of R, patsy and formulaic.

Each function in `CONTRASTS` and `MATRICES` returns a `Contrast`, which only records the request;
`coding` builds the matrix once the levels are known. The names of these functions' parameters are
the keywords that a formula may use.

`frames.values` explains the fields of a `Contrast`. `from_library` and `as_contrast` convert the
other ways to give one: an object of patsy or formulaic, a name or a matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qavg.frames.values import Contrast, Level

# A row for each level, or columns by name.
GivenMatrix: TypeAlias = list[float] | list[list[float]] | Mapping[Level, list[float]]
GivenContrast: TypeAlias = Contrast | str | GivenMatrix


def whole_number(name: str, value: object) -> int:
    """An argument that must be a whole number; arithmetic in a formula gives it as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0:
        raise ValueError(f"{name} must be one whole number")
    return int(value)


def _level_count(n: object) -> int | None:
    return None if n is None else whole_number("n", n)


def _treatment(reference: Level = None, base: Level = None) -> Contrast:
    """patsy's Treatment(), whose level formulaic calls `base`."""
    return Contrast(level=base if reference is None else reference)


def _r_treatment(
    kind: Literal["treatment", "SAS"], n: object = None, base: Level = None
) -> Contrast:
    """contr.treatment() and contr.SAS().

    R's take the number of levels `n` and the position `base`. formulaic's take a level alone.
    """
    if isinstance(n, str):
        return Contrast(kind, level=n)
    if n is None or base is None or isinstance(base, str):
        return Contrast(kind, level=base, size=_level_count(n))
    return Contrast(kind, place=whole_number("base", base), size=_level_count(n))


def _sum(omit: Level = None) -> Contrast:
    return Contrast("sum", level=omit)


def _r_sum(n: object = None) -> Contrast:
    return Contrast("sum", size=_level_count(n))


def _helmert(n: object = None, *, reverse: bool = True, scale: bool = False) -> Contrast:
    options = () if reverse and not scale else (("reverse", reverse), ("scale", scale))
    return Contrast("helmert", size=_level_count(n), options=options)


def _poly(n: object = None, scores: Sequence[float] | None = None) -> Contrast:
    if isinstance(n, list):  # the Python libraries take the scores first
        return _poly(None, n)
    options = () if scores is None else (("scores", [float(score) for score in scores]),)
    return Contrast("poly", size=_level_count(n), options=options)


def _diff(backward: bool = True) -> Contrast:
    return Contrast("diff", options=() if backward else (("backward", False),))


def _matrix(matrix: ArrayLike, column_suffixes: Sequence[str] = ()) -> Contrast:
    """patsy's ContrastMatrix(): the user's own matrix, with a row for each level."""
    rows = np.asarray(matrix, float)
    if rows.ndim not in (1, 2) or not rows.size or not np.isfinite(rows).all():
        raise ValueError("a contrast matrix needs a row of numbers for each level")
    rows = rows.reshape(len(rows), -1)
    suffixes = tuple(column_suffixes) or tuple(f"[{c + 1}]" for c in range(rows.shape[1]))
    if len(suffixes) != rows.shape[1]:
        raise ValueError("a contrast matrix needs one name for each column")
    return Contrast("matrix", own=rows.tolist(), suffixes=suffixes)


def _custom(contrasts: GivenMatrix, names: Sequence[object] = ()) -> Contrast:
    """formulaic's contr.custom(): the user's own matrix, or a dict of its columns."""
    rows: ArrayLike
    if isinstance(contrasts, Mapping):
        names = names or list(contrasts)
        rows = np.transpose(list(contrasts.values()))
    else:
        rows = contrasts
    return _matrix(rows, [f"[{name}]" for name in names])


# Each may be called in a formula, or named alone for its defaults.
CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "Treatment": _treatment,
    "Sum": _sum,
    "Helmert": _helmert,
    "Poly": _poly,
    "Diff": _diff,
    "contr.treatment": partial(_r_treatment, "treatment"),
    "contr.SAS": partial(_r_treatment, "SAS"),
    "contr.sum": _r_sum,
    "contr.helmert": _helmert,
    "contr.poly": _poly,
    "contr.diff": _diff,
}
MATRICES: dict[str, Callable[..., Contrast]] = {"ContrastMatrix": _matrix, "contr.custom": _custom}
SHORT_NAMES = ("treatment", "SAS", "sum", "helmert", "poly")  # R's, as in C(g, sum)
# The attributes of patsy's classes, which our functions of the same names take as keywords.
_PATSY_SETTINGS = {
    "Treatment": ["reference"],
    "Sum": ["omit"],
    "Poly": ["scores"],
    "ContrastMatrix": ["matrix", "column_suffixes"],
}


def from_library(value: object) -> object:
    """A contrast object of patsy or formulaic as a `Contrast`; anything else as it is."""
    name = type(value).__name__
    if type(value).__module__ == "patsy.contrasts":  # these refuse to be pickled
        settings = {key: getattr(value, key) for key in _PATSY_SETTINGS.get(name, [])}
        return (CONTRASTS | MATRICES)[name](**settings)
    if hasattr(value, "code_without_intercept") or hasattr(value, "get_coding_column_names"):
        return Contrast("object", own=value() if isinstance(value, type) else value)
    return value


def as_contrast(value: GivenContrast) -> Contrast:
    """The second argument of C(), which may be a name or a matrix, as a `Contrast`."""
    if isinstance(value, str) and value in CONTRASTS:
        return CONTRASTS[value]()
    if isinstance(value, list | Mapping):
        return _custom(value)
    if not isinstance(value, Contrast):
        raise ValueError(f"its contrasts must be a matrix, or one of {', '.join(CONTRASTS)}")
    return value
