"""Moving the instruments out of the model matrix, once it is built.

A formula with ``d ~ z`` is built as two candidate models, so that both have the same rows and code
their factors alike. The first has the exogenous terms and d, and the second has them and z. The
columns of the first come first, and only they are needed for a prediction.
"""

from dataclasses import replace

from qavg.core import limits
from qavg.data.design.design import Design
from qavg.data.design.instruments import Instruments
from qavg.data.design.recipe import Recipe
from qavg.exceptions import FormulaError

_COPIES = 4  # of the instruments, in the regressions on them


def with_instruments_apart(design: Design) -> Design:
    """The design of the first model, with the other columns of the second as its `instruments`."""
    structural, first_stage = design.candidates
    endogenous = [design.terms[term] for term in structural if term not in first_stage]
    if not endogenous:
        raise FormulaError(
            f"{design.formula!r} has no endogenous term that is not its own instrument. Write it "
            "as 'y ~ x | d ~ z', where z is another variable than d."
        )
    model = design.select(range(len(structural)))
    width = len(model.names)
    names = design.names[width:]
    if not names:
        raise FormulaError(
            f"{design.formula!r} has no instrument that is left out of the model. Name one after "
            "the second '~' that is not also before the first '|'."
        )
    limits.require_memory(
        _COPIES * len(design) * len(names) * limits.FLOAT,
        f"{len(names):,} instruments on {len(design):,} rows",
        "Use fewer instruments.",
    )
    instruments = Instruments(
        values=design.matrix.dense(range(width, len(design.names))),
        names=names,
        endogenous=[column for term in endogenous for column in term.columns],
    )
    recipe = _first_columns(design.recipe, width)
    return replace(model, instruments=instruments, recipe=recipe, candidates=())


def _first_columns(recipe: Recipe, width: int) -> Recipe:
    """The recipe of only the first `width` columns, and of any fixed effects."""
    built = [term for term in recipe.built if term.start < width]
    parts = {part for term in built for part in term.parts}
    return replace(
        recipe,
        width=width,
        plain={name: place for name, place in recipe.plain.items() if place < width},
        built=built,
        codings={part: coding for part, coding in recipe.codings.items() if part in parts},
    )
