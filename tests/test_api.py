"""Released names and signatures stay. `python -m tests.test_api` records new ones."""

import dataclasses
import importlib
import inspect
from pathlib import Path

from tests.manual import ROOT

PINNED = Path(__file__).with_name("api.txt")
MODULES = ["qavg", "qavg.datasets", "qavg.exceptions", "qavg.r", "qavg.sklearn"]


def arguments(path, function):
    """A line an argument, so that adding one changes no line."""
    yield f"{path}()"
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name != "self":
            where = f"{place}: " * (p.kind is p.POSITIONAL_OR_KEYWORD)
            yield f"{path}({where}{p.replace(annotation=p.empty)})"


def members(path, cls):
    yield f"{path} < {', '.join(b.__name__ for b in cls.__bases__ if issubclass(b, Exception))}"
    if path.endswith(("LongCurves", "Regressor")):
        yield from arguments(path, cls)
    names = {name for base in cls.__mro__ if "qavg" in base.__module__ for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in sorted(n for n in names if n[0] != "_" and not n.endswith("_request")):
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member)
        yield from arguments(f"{path}.{name}", member) if is_method else [f"{path}.{name}"]


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from (line.rstrip(" <") for line in members(path, value))
            elif callable(value):
                yield from arguments(path, value)


def test_the_public_interface_is_the_pinned_one():
    pinned, now = set(PINNED.read_text().splitlines()), set(interface())
    assert not pinned - now, "a released name or argument is gone or changed"
    assert not now - pinned, "something new is public; record it, or make it private"


def test_the_reference_names_everything_public():
    page = (ROOT / "vignettes" / "reference" / "overview.md").read_text(encoding="utf-8")
    names = [name for module in MODULES for name in importlib.import_module(module).__all__]
    assert [name for name in names if name not in page] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
