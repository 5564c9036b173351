"""What a function such as bs() or factor() keeps of its training data."""

from typing import Protocol, TypeVar

from qavg.frames.values import Variable

Input = TypeVar("Input", contravariant=True)


class Transform(Protocol[Input]):
    """A frozen dataclass of plain fields, so that a fitted model can be saved or sent."""

    def apply(self, x: Input, /) -> Variable:
        """The result on any rows, old or new."""
