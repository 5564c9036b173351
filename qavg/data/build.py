"""From a stated model to its `Design`: one mask for the rows, then the columns."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.core.limits import MAX_COLUMNS
from qavg.data import specify
from qavg.data.design import Design, Term
from qavg.data.matrix import DenseMatrix
from qavg.data.recipe import Kept, Recipe, refuse_infinite
from qavg.data.specify import Specification
from qavg.exceptions import DataError, DataWarning, FormulaError, LimitError, _warn
from qavg.formula.coding import ENGINES, Coded, Coding, code, place_contrasts
from qavg.formula.evaluate import Evaluator, Memory
from qavg.formula.scope import text_of
from qavg.formula.syntax import NAME, Node, variable
from qavg.frames.columns import as_groups, as_numbers, check_plain_use
from qavg.frames.frame import Frame
from qavg.frames.values import Basis, Column, Factor, Variable, is_missing

MAX_CELLS = 2_000_000_000
# Beyond these sizes squares overflow, or residuals meet the solver's infinitesimals.
_LARGEST, _SMALLEST, _SMALLEST_RESPONSE = 1e140, 1e-140, 1e-70
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True)
class Reading:
    """The options that say how data is read."""

    weights: Any = None
    missing: str = "drop"
    engine: str = "formulaic"
    intercept: bool = True

    def __post_init__(self) -> None:
        checks.choice("missing", self.missing, ("drop", "raise"))
        checks.choice("engine", self.engine, ENGINES)
        object.__setattr__(self, "intercept", checks.flag("intercept", self.intercept))


def build(
    formula: Any,
    data: Any,
    reading: Reading,
    *,
    extras: Mapping[str, Any] | None = None,
    reserved: Collection[str] = (),
    candidates: Sequence[str] = (),
) -> Design:
    """The design of ``(formula, data)`` or ``(y, X)``.

    `extras` are options that give a column, by name or as an array; they share the row mask.
    Such columns, and the `reserved` ones, are not part of the dot.
    """
    if isinstance(formula, Design):  # one method running another
        return formula
    given = {"weights": reading.weights, **(extras or {})}
    text = text_of(formula)
    named = [v for key, v in given.items() if isinstance(v, str) and (text or key != "by")]
    state = specify.from_arrays if text is None else specify.from_formula
    stated = formula if text is None else text
    spec = state(stated, data, {*reserved, *named}, reading.intercept, candidates)
    columns = {key: column_of(v, key, spec.frame) for key, v in given.items() if v is not None}
    for key, column in columns.items():
        read = as_groups if key == "cluster" else as_numbers
        columns[key] = read(column, given[key] if isinstance(given[key], str) else key)
    return _Builder(spec, columns, reading).design(bool(candidates))


def column_of(value: Any, option: str, frame: Frame) -> Column:
    """The column that an option names or gives."""
    if not isinstance(value, str):
        return specify.per_row(value, option, frame)
    if value not in frame and value not in frame.index.names and set(value) & set("()/*+^"):
        raise DataError(f"`{option}` takes a column's name, not {value!r}; add that as a column.")
    return frame.column_or_level(value)


def _rows_of(value: Any, rows: Any) -> Any:
    return replace(value, codes=value.codes[rows]) if isinstance(value, Factor) else value[rows]


class _Builder:
    def __init__(self, spec: Specification, columns: dict[str, Any], reading: Reading) -> None:
        self.spec, self.columns, self.reading = spec, columns, reading
        self.frame, self.given, self.rows = spec.frame, spec.given, np.arange(len(spec.frame))
        self.memory = Memory()
        self._drop_weightless()
        if not len(self.frame):
            raise DataError("The data has no rows, or none with a positive weight.")

    def _drop_weightless(self) -> None:
        if "weights" not in self.columns:
            return
        weights = self.columns["weights"]
        if (bad := (weights < 0) | np.isinf(weights)).any():
            raise DataError(
                f"`weights` must be finite and not negative, but {bad.sum()} are, such as "
                f"{weights[bad][0]:g}. Use 0 to leave a row out."
            )
        if (weights == 0).any():
            self.rows = rows = np.flatnonzero(weights != 0)
            self.frame = Frame(self.frame.table.iloc[rows])
            self.given = None if self.given is None else self.given[rows]
            self.columns = {key: _rows_of(value, rows) for key, value in self.columns.items()}

    def design(self, listed: bool) -> Design:
        spec = self.spec
        plain_names, values = self._evaluate()
        plain, response = self.frame.numbers(plain_names), self._response()
        numbers = {variable(key): v for key, v in self.columns.items()} | {spec.response: response}
        unsure = slice(0) if np.isfinite(plain).all() else slice(None)  # spares two more passes
        suspects = plain[:, unsure]
        suspect_names = plain_names[unsure]
        keep = self._mask(suspects, suspect_names, values | numbers, len(plain_names))
        rows: Kept = slice(None) if keep.all() else keep
        refuse_infinite(suspects, suspect_names, values | numbers, rows)
        n = int(keep.sum())
        factors = {k: _rows_of(v, rows) for k, v in values.items() if isinstance(v, Factor)}
        coded = [place_contrasts(model, factors) for model in spec.models]
        union = list(dict.fromkeys(term for model in coded for term in model))
        recipe, names, terms = self._lay_out(union, set(plain_names), values, factors, n)
        if list(recipe.plain) != plain_names:
            plain = self.frame.numbers(list(recipe.plain))
        extras = {key: getattr(v, "codes", v)[rows] for key, v in self.columns.items()}
        place = {term: t for t, term in enumerate(union)} if listed else {}
        X = recipe.matrix(plain, values, rows, n)
        _check_units(X, names, _SMALLEST)
        _check_units(response[rows, None], [spec.response.text], _SMALLEST_RESPONSE)
        weights = np.array(extras.pop("weights")) if "weights" in extras else np.ones(n)
        return Design(
            matrix=DenseMatrix(X),
            response=np.array(response[rows]),
            offset=recipe.offset(values, len(keep))[rows],
            weights=weights,
            counted="weights" not in self.columns or bool((weights % 1 == 0).all()),
            index=self.frame.index[rows],
            rows=self.rows[rows],
            names=names,
            terms=terms if listed else _grouped(terms, spec.groups),
            intercept=spec.models[0].intercept,
            recipe=recipe,
            formula=spec.text,
            response_name=spec.response.text,
            data=self._snapshot(X, recipe),
            dropped=len(keep) - n,
            weightless=len(spec.frame) - len(keep),
            by=np.array(extras["by"])[:, None] if "by" in extras else None,
            clusters=np.unique(extras["cluster"], return_inverse=True)[1]
            if "cluster" in extras
            else None,
            candidates=tuple(tuple(place[t] for t in model) for model in coded) if listed else (),
        )

    def _snapshot(self, X: Floats, recipe: Recipe) -> pd.DataFrame:
        """The data, safe from the caller's later edits, with no more copying than needed."""
        frame = self.spec.frame
        first = int(recipe.intercept)
        is_in_X = list(recipe.plain) == frame.names and X.shape == (
            len(frame),
            first + len(frame.names),
        )
        if self.spec.borrowed and is_in_X:
            return pd.DataFrame(X[:, first:], frame.index, frame.table.columns, copy=False)
        is_safe = frame.is_part or (_COPY_ON_WRITE and not self.spec.borrowed)
        return frame.table.copy(deep=not is_safe)

    def _response(self) -> Floats:
        if self.given is not None:
            return self.given
        node = self.spec.response
        value = Evaluator(self.frame, Memory(), self.spec.scope).variable(node)
        if isinstance(value, Basis):
            raise FormulaError(
                f"The response {node.text!r} has several columns; fit one at a time."
            )
        return np.asarray(as_numbers(value, node.text))

    def _evaluate(self) -> tuple[list[str], dict[Node, Variable]]:
        """The numeric columns that are terms as they stand, and every other variable's values."""
        spec, frame = self.spec, self.frame
        evaluator = Evaluator(frame, self.memory, spec.scope)
        for node in (node for model in spec.models for node in model.mentioned):
            evaluator.check_names(node)
        plain = {} if spec.constant is None else {spec.constant: None}
        values: dict[Node, Variable] = {}
        for term in (term for model in spec.models for term in model.terms):
            first = term[0]
            bare = len(term) == 1 and first.kind == NAME and first.value in frame
            if bare and frame.is_numeric(first.value):
                plain[first.value] = None
            else:
                values |= {node: evaluator.variable(node) for node in term if node not in values}
        for node, value in values.items():
            if not isinstance(value, Factor) or value.kind == "logical":
                continue
            if node.kind == NAME or value.kind == "date":
                check_plain_use(value, node.text, node.value in spec.dotted)
        return list(plain), values | {n: evaluator.variable(n) for n in spec.models[0].offsets}

    def _mask(self, plain: Floats, names: list[str], others: dict[Node, Any], width: int) -> Mask:
        """The rows with no missing value; `plain` may be a part of the `width` numeric columns."""
        gaps = {node.text: is_missing(value) for node, value in others.items()}
        if (holes := np.isnan(plain)).any():
            gaps |= {names[c]: holes[:, c] for c in np.flatnonzero(holes.any(axis=0))}
        counts = Counter({name: int(gap.sum()) for name, gap in gaps.items() if gap.any()})
        lost, n = np.any(list(gaps.values()), axis=0), len(plain)
        listed = ", ".join(f"{name!r} ({count})" for name, count in counts.most_common(10))
        listed += f" and {len(counts) - 10} more" * (len(counts) > 10)
        problem = f"{lost.sum()} of {n} rows have a missing value, in {listed}."
        if empty := [name for name, count in counts.items() if count == n]:
            raise DataError(f"{empty[0]!r} has no values at all. Leave it out, as in 'y ~ . - x'.")
        if lost.all() or (lost.any() and self.reading.missing == "raise"):
            allow = "" if lost.all() else ", or pass missing='drop'"
            raise DataError(f"{problem} Fill them, or leave those columns out{allow}.")
        # Among many columns, a few with gaps cost rows that nobody would notice losing.
        if lost.mean() > 0.5 or (lost.any() and width + len(others) > min(n, 50)):
            _warn(f"{problem} They are dropped; leave those columns out to keep them.", DataWarning)
        return np.asarray(~lost)

    def _lay_out(
        self, union: list[Coded], plain: set[str], values: dict[Node, Variable],
        factors: dict[Node, Factor], n: int,
    ) -> tuple[Recipe, list[str], list[Term]]:  # fmt: skip
        """Give every term its columns and their names."""
        spec, codings = self.spec, self._codings(union, factors)
        names = [spec.constant or "Intercept"] * spec.models[0].intercept
        places = {} if spec.constant is None else {spec.constant: 0}
        built, terms = [], []
        for term in union:
            start, first = len(names), term[0][0]
            if len(term) == 1 and first.kind == NAME and first.value in plain:
                places[first.value] = start
                names.append(first.value)
            else:
                built.append((term, start))
                labels = [_labels(part, values[part[0]], codings) for part in term]
                _check_size(start + math.prod(map(len, labels)), n)
                names += [":".join(reversed(each)) for each in product(*reversed(labels))]
            terms.append(Term(":".join([node.text for node, _ in term]), range(start, len(names))))
        _check_size(len(names), n)
        if not names and "curves" not in self.columns:
            raise FormulaError("The model has no columns; add a term or keep the intercept.")
        recipe = Recipe(
            spec.models[0].intercept and spec.constant is None, len(names), places, built,
            codings, spec.models[0].offsets, self.memory,
            [] if spec.given is None else [c for c in self.frame.names if c in spec.dotted],
            {c: float(self.frame.numbers([c])[0, 0]) for c in places if c == spec.constant},
        )  # fmt: skip
        return recipe, distinct(names), terms

    def _codings(
        self, union: list[Coded], factors: dict[Node, Factor]
    ) -> dict[tuple[Node, bool], Coding]:
        codings = {}
        for node, full in {
            part for term in union for part in term if factors and part[0] in factors
        }:
            codings[node, full] = code(factors[node], node.text, full, self.reading.engine)
        return codings


def _labels(
    part: tuple[Node, bool], value: Variable, codings: dict[tuple[Node, bool], Coding]
) -> list[str]:
    if isinstance(value, Basis):
        return [f"{part[0].text}[{c + 1}]" for c in range(value.values.shape[1])]
    return [part[0].text + end for end in (codings[part].suffixes if part in codings else [""])]


def _check_size(columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise LimitError(
            f"The model has {columns:,} columns or more on {rows:,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells; use fewer terms or levels."
        )


def _check_units(X: Floats, names: list[str], smallest: float) -> None:
    """Refuse a column on a scale at which arithmetic breaks down."""
    with np.errstate(over="ignore", under="ignore"):  # one quick pass clears most columns
        squares = np.einsum("ij,ij->j", X, X)
    ordinary = (squares > len(X) * smallest**2) & (squares < _LARGEST**2)
    for c in np.flatnonzero(~ordinary):
        size = np.abs(X[:, c]).max()
        if size > _LARGEST or 0 < size < smallest:
            raise DataError(
                f"The largest value of {names[c]!r} is {size:.1e}, a scale at which its fit would "
                "be lost to rounding. Change its units."
            )


def distinct(names: list[str]) -> list[str]:
    """A later column with an earlier one's name, such as 'Intercept', goes between backticks."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name = f"`{name}`"
        seen[name] = None
    return list(seen)


def _grouped(terms: list[Term], groups: dict[str, str]) -> list[Term]:
    if not groups:
        return terms
    runs = [(name, list(run)) for name, run in groupby(terms, lambda t: groups.get(t.name, t.name))]
    return [
        Term(str(name), range(run[0].columns.start, run[-1].columns.stop)) for name, run in runs
    ]
