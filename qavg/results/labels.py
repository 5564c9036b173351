"""The user's own words for the names in a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from qavg.exceptions import ArgumentError
from qavg.results.about import factors_of, variables_of
from qavg.results.columns import essence

_LEVEL = re.compile(r"\[(?:T\.)?(.*)\]", re.DOTALL)  # after a factor's name


@dataclass(frozen=True)
class Labeller:
    labels: Mapping[str, str]
    terms: Mapping[str, str]  # of the coefficients that have another name than their term

    @staticmethod
    def of(labels: object, terms: Mapping[str, str]) -> "Labeller":
        given = {} if labels is None else labels
        if not isinstance(given, Mapping) or not all(
            isinstance(own, str) for own in given.values()
        ):
            raise ArgumentError("`labels` must be a dict of text, such as {'educ': 'Schooling'}.")
        return Labeller({str(name): label for name, label in given.items()}, terms)

    def whole(self, name: str) -> str | None:
        """The label of a term or a coefficient, in whichever order its variables were written."""
        if name in self.labels:
            return self.labels[name]
        alike = (own for key, own in self.labels.items() if parts_of(key) == parts_of(name))
        return next(alike, None)

    def word(self, name: str) -> str:
        return self.labels.get(name, name)

    def term(self, term: str) -> str:
        """A factor goes by the name of its variable."""
        names = factors_of(variables_of(term))
        own = self.whole(term)
        return " × ".join(map(self.word, names)) if own is None else own

    def coefficient(self, name: str) -> str:
        """Its own label; or else its variables', each with its level."""
        if (own_label := self.whole(name)) is not None:
            return own_label
        if not name:
            return name
        variables = factors_of(self.terms.get(name, name))
        pieces = factors_of(name)
        is_labelled = any({own, variables_of(own)} & self.labels.keys() for own in variables)
        if not is_labelled or len(pieces) != len(variables):
            return name
        return " × ".join(map(self._piece, pieces, variables))

    def _piece(self, piece: str, variable: str) -> str:
        suffix = piece.removeprefix(variable)
        if piece in self.labels or suffix == piece:
            return self.word(piece)
        level = _LEVEL.fullmatch(suffix)
        return self.term(variable) + (suffix if level is None else f": {level[1]}")


def parts_of(name: str) -> tuple[str, ...]:
    """What a term has in common with any other way to write it."""
    return essence(_as_product(name))


def _as_product(effect: str) -> str:
    """Such as 'a:b' for the fixed effects 'a^b'."""
    return effect if "(" in effect else effect.replace("^", ":")
