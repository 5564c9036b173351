"""The operators and functions of a formula that need no memory, under R's names."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from qavg.design.values import (
    Basis,
    Contrast,
    Factor,
    Floats,
    as_factor,
    is_missing,
    label,
    logical,
)

_CONTRASTS = {"treatment": "Treatment", "sum": "Sum", "helmert": "Helmert", "poly": "Poly"}
CONSTANTS: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "NA": np.nan, "T": True, "F": False}
CONSTANTS |= {python: Contrast(kind) for kind, python in _CONTRASTS.items()}
CONSTANTS |= {f"contr.{kind}": Contrast(kind) for kind in _CONTRASTS}


def _treatment(n: Any = None, base: Any = None) -> Contrast:
    """R counts `base` by position, where Python's libraries take a level."""
    if base is not None and not isinstance(base, str):
        raise ValueError("a number for base is ambiguous; write relevel(x, ref='level')")
    return Contrast(base=n if isinstance(n, str) else base)


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(x, digits)


def _both(a: Any, b: Any) -> Factor:
    false = (a == 0) | (b == 0)
    return logical(np.logical_not(false), np.isnan(a + b) & np.logical_not(false))


def _either(a: Any, b: Any) -> Factor:
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, np.isnan(a + b) & ~true)


def _sequence(start: float, stop: float, by: float | None = None) -> list[float]:
    step = np.copysign(1, stop - start) if by is None else by
    if not 0 <= (stop - start) / step < 1e5:
        raise ValueError("a sequence needs between 1 and 100,000 values")
    return [float(start + step * k) for k in range(int((stop - start) / step + 1e-10) + 1)]


# These take numbers; true and false count as 1 and 0.
NUMERIC: dict[str, Any] = {
    "*": np.multiply, "/": np.divide, "^": np.float_power, "%%": np.mod, "%/%": np.floor_divide,
    "&": _both, "|": _either, "!": lambda a: logical(a == 0, np.isnan(a)),
    ":": _sequence, "seq": _sequence, "log": _log, "round": _round, "ceiling": np.ceil,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh,
    "pmin": lambda *xs: reduce(np.minimum, xs), "pmax": lambda *xs: reduce(np.maximum, xs),
    "cbind": lambda *xs: Basis(np.column_stack(xs)), "offset": np.positive,
} | {
    name: getattr(np, name)
    for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor",
                 "trunc", "sin", "cos", "tan", "tanh")
}  # fmt: skip


def _summary(function: Callable[..., Any], x: Floats, *args: Any, **options: Any) -> Any:
    options.pop("na_rm", None)  # missing values are always skipped
    if "probs" in options:
        args = (options.pop("probs"),)
    if function is np.nanquantile and not args:
        args = ([0, 0.25, 0.5, 0.75, 1],)
    if options or (args and function is not np.nanquantile):
        raise ValueError("it takes one column; pmin() and pmax() compare row by row")
    if np.isnan(x).all():
        raise ValueError("its input has no values")
    return function(x, *args)


SUMMARIES: dict[str, Any] = {
    "mean": np.nanmean, "median": np.nanmedian, "min": np.nanmin, "max": np.nanmax,
    "sum": np.nansum, "quantile": np.nanquantile, "sd": partial(np.nanstd, ddof=1),
    "var": partial(np.nanvar, ddof=1),
}  # fmt: skip
NUMERIC |= {name: partial(_summary, function) for name, function in SUMMARIES.items()}


def _compare(test: Callable[[Any, Any], Any], a: Any, b: Any) -> Factor:
    missing = reduce(np.logical_or, [is_missing(v) for v in (a, b) if not isinstance(v, str)])
    a, b = (v.objects() if isinstance(v, Factor) else v for v in (a, b))
    a, b = np.broadcast_arrays(a, np.array(b, object) if isinstance(b, str) else b)
    truth = np.zeros(a.shape, bool)
    truth[~missing] = test(a[~missing], b[~missing])
    if len({isinstance(v[~missing][0], str) for v in (a, b) if not missing.all()}) > 1:
        raise ValueError("it compares text with a number")
    return logical(truth, missing)


def _among(x: Any, choices: Any) -> Factor:
    return logical(as_factor(x).recode(_combine(choices)).codes >= 0)


def _combine(*items: Any) -> list[Any]:
    if any(isinstance(item, np.ndarray | Factor | Basis) for item in items):
        raise ValueError("it takes constants, not columns")
    return [v for item in items for v in (item if isinstance(item, list) else [item])]


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    codes = test.codes if isinstance(test, Factor) else np.where(np.isnan(test), -1, test != 0)
    if isinstance(test, Factor) and test.kind != "logical":
        raise ValueError("its first argument must be true or false")
    if not any(isinstance(v, str | Factor) for v in (yes, no)):
        return np.where(codes < 0, np.nan, np.where(codes, yes, no))
    yes, no = (v.objects() if isinstance(v, Factor) else np.array(v, object) for v in (yes, no))
    return as_factor(np.where(codes < 0, np.array(None), np.where(codes, yes, no)))


def _factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Factor:
    factor = as_factor(x)
    if levels is not None:
        factor = factor.recode([_level(factor, level, True) for level in _combine(levels)])
    if labels is not None:
        if levels is None or len(set(labels)) != len(factor.levels):
            raise ValueError("labels= needs levels=, and a distinct label for each")
        factor = replace(factor, levels=list(labels))
    return replace(factor, contrast=Contrast("poly")) if ordered else factor


def _level(factor: Factor, wanted: Any, absent_ok: bool = False) -> Any:
    """The level that prints like `wanted`, since R takes '2' for 2."""
    found = [level for level in factor.levels if label(level) == label(wanted)]
    if not found and not absent_ok:
        raise ValueError(f"{wanted!r} is not one of its levels")
    return found[0] if found else wanted


def _coded(x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    if isinstance(contrasts, str):
        contrasts = CONSTANTS.get(contrasts, contrasts)
    if not isinstance(contrasts, Contrast | None):
        raise ValueError(f"its contrasts must be one of {', '.join(_CONTRASTS.values())}")
    factor = _factor(x, levels)
    return replace(factor, contrast=contrasts or factor.contrast)


def _relevel(x: Any, ref: Any) -> Factor:
    return replace(as_factor(x), contrast=Contrast(base=ref, by_place=not isinstance(ref, str)))


def _as_numeric(x: Any) -> Any:
    if not isinstance(x, Factor):
        return x
    if x.kind not in ("logical", "text"):
        raise ValueError("the codes of a factor or a date depend on the data; convert it first")
    return np.array([*map(float, x.levels), np.nan])[x.codes]


def _interaction(*xs: Any) -> Factor:
    """The first factor's levels vary fastest."""
    parts = [as_factor(x) for x in xs]
    rows = np.column_stack([part.codes for part in reversed(parts)])
    found, codes = np.unique(rows, axis=0, return_inverse=True)
    names = [
        ".".join(label(part.levels[c]) for part, c in zip(parts, row[::-1], strict=True))
        for row in found
        if row.min() >= 0
    ]
    whole = found.min(axis=1) >= 0
    return Factor(np.where(whole, np.cumsum(whole) - 1, -1)[codes.ravel()], names)


_TESTS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
# These take factors as they are.
GENERAL: dict[str, Callable[..., Any]] = {
    "(": lambda x: x, "I": lambda x: x, "c": _combine, "%in%": _among, "ifelse": _ifelse,
    "factor": _factor, "as.factor": _factor, "as.character": _factor, "C": _coded,
    "ordered": partial(_factor, ordered=True), "relevel": _relevel, "interaction": _interaction,
    "as.numeric": _as_numeric, "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "is.na": lambda x: logical(is_missing(x)),
}  # fmt: skip
GENERAL |= {symbol: partial(_compare, getattr(operator, name)) for symbol, name in _TESTS.items()}
GENERAL |= {name: value for name, value in CONSTANTS.items() if isinstance(value, Contrast)}
GENERAL["contr.treatment"] = _treatment
