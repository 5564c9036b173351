"""The data and the formulas on which qavg and R are compared."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets
from validation.rlink import r


class Case(NamedTuple):
    dataset: str
    formula: str

    def __str__(self) -> str:
        return f"{self.dataset}: {self.formula}"

    @property
    def data(self) -> pd.DataFrame:
        return _load(self.dataset)

    @property
    def new(self) -> pd.DataFrame:
        return _new_rows(self.dataset)

    def r(self, code: str, **values: Any) -> Any:
        """The value of R code that has `formula`, `data` and the rows `new` among its variables."""
        start = f"data <- {_stored(self.dataset)}$data; new <- {_stored(self.dataset)}$new\n"
        return r(start + code, **{"formula": self.formula} | values)

    def weights(self, weighted: bool) -> np.ndarray:
        n = len(self.data)
        return np.random.default_rng(0).uniform(0.5, 2, n) if weighted else np.ones(n)


def simulate(n: int, seed: int = 0, reach: float = 1.0) -> pd.DataFrame:
    """Numbers, factors and a logical. With `reach` above 1, x and z leave their usual range."""
    random = np.random.default_rng(seed)
    x, z = reach * random.uniform(-2, 2, (2, n))
    g = random.choice(["a", "b", "c"], n)
    h = random.choice(["low", "high"], n)
    u = random.uniform(1, 5, n)
    count = random.integers(1, 5, n)
    y = 10 + x + np.sin(2 * z) + (g == "b") + (1 + u / 4) * random.standard_t(8, n) / 2
    h = pd.Categorical(h, ["low", "high"])
    columns = {"y": y, "x": x, "z": z, "u": u, "count": count, "flag": random.random(n) < 0.4}
    return pd.DataFrame(columns | {"g": pd.Categorical(g), "h": h})


def _with_gaps(data: pd.DataFrame) -> pd.DataFrame:
    every = {"y": 23, "x": 17, "g": 29}
    return data.assign(**{c: data[c].mask(data.index % step == 3) for c, step in every.items()})


@functools.cache
def _load(dataset: str) -> pd.DataFrame:
    if dataset == "stackloss":
        names = ["Air.Flow", "Water.Temp", "Acid.Conc.", "stack.loss"]
        return pd.DataFrame(r("as.matrix(datasets::stackloss)"), columns=names)
    if dataset in ("engel", "wage"):
        return getattr(datasets, f"load_{dataset}")()
    data = simulate(6000 if dataset == "large" else 301)
    return _with_gaps(data) if dataset == "gaps" else data


@functools.cache
def _new_rows(dataset: str) -> pd.DataFrame:
    """Rows to predict, with values beyond the range of the data, and so of any knots."""
    if dataset in ("simulated", "gaps", "large"):
        return _with_gaps(simulate(40, seed=1, reach=1.5))
    rows = _load(dataset).head(20)
    stretched = rows.columns.intersection(["income", "Air.Flow", "exper"])
    return rows.assign(**{name: rows[name] * np.linspace(0.1, 9, 20) for name in stretched})


@functools.cache
def _stored(dataset: str) -> str:
    """Send a data set to R once, and give its name there."""
    code = f".{dataset} <<- list(data = data, new = new); 0"
    r(code, data=_load(dataset), new=_new_rows(dataset))
    return f".{dataset}"


_TEN = "profocc + educ + tenure + female + servocc + married + trade + smsa + services + clerocc"
MAIN = [
    Case("engel", "foodexp ~ income"),
    Case("engel", "log(foodexp) ~ bs(income, df = 4)"),
    Case("stackloss", "stack.loss ~ ."),
    Case("wage", f"lwage ~ {_TEN}"),
    Case("wage", "lwage ~ educ * female + poly(exper, 2) + tenure"),
    Case("simulated", "y ~ x + z + u"),
    Case("simulated", "y ~ x * g + ns(z, df = 3)"),
    Case("simulated", "y ~ 0 + x + u"),
    Case("gaps", "y ~ x + g + z"),
]

_FORMULAS = """
    y ~ 1
    y ~ .
    y ~ . - u - h
    y ~ g * h
    y ~ x:g
    y ~ g / x
    y ~ g / h + x
    y ~ g + x %in% g
    y ~ (x + z + g)^2
    y ~ x * g * h - x:g:h
    y ~ x:z + u + g:u
    y ~ 0 + g + h + x
    y ~ g:h + x - 1
    y ~ x + g:x + flag - 1
    y ~ flag * x + I(z > 0)
    y ~ x + I(z^2) + I(count^2)
    log(y) ~ log(u) + sqrt(u) + exp(x) + abs(z)
    y ~ poly(x, 3) + poly(z, 2, raw = TRUE)
    y ~ poly(x, 2) * h
    y ~ bs(z, df = 6) + bs(x, degree = 2, knots = c(-1, 0.5))
    y ~ 0 + bs(z, df = 5, intercept = TRUE)
    y ~ ns(z, df = 4) + ns(x, knots = c(-1, 1), Boundary.knots = c(-1.5, 1.5))
    y ~ ns(z, 3):h + h
    scale(y) ~ scale(x) + scale(u, scale = FALSE)
    y ~ cut(z, c(-2, -1, 0.5, 2)) + x
    y ~ cut(count, c(1, 2, 4), include.lowest = TRUE, right = FALSE) + x
    y ~ factor(count) + x
    y ~ factor(g, levels = c("c", "a", "b")) + x
    y ~ relevel(g, ref = "b") * x
    y ~ relevel(factor(2 * count), 2) + x
    y ~ ordered(count) + x
    y ~ C(g, contr.sum) * x
    y ~ C(g, contr.helmert) + C(factor(count), contr.poly) + x
    y ~ interaction(g, h) + x
    y ~ ifelse(x > 0, x, 0) + pmin(z, 1) + I(g %in% c("a", "c"))
"""
FORMULAS = [Case("simulated", line.strip()) for line in _FORMULAS.strip().splitlines()] + [
    Case("gaps", "y ~ x * g + scale(z)"),
    Case("gaps", "y ~ bs(x, df = 5) + ns(z, 3) + poly(u, 2)"),
    Case("wage", "wage ~ female * married"),
    Case("wage", "lwage ~ ns(exper, 4) + cut(educ, c(-1, 11, 12, 18))"),
    Case("stackloss", "stack.loss ~ log(Air.Flow) + Water.Temp:Acid.Conc."),
]
LARGE = Case("large", "y ~ x * g + bs(z, df = 5) + u")
