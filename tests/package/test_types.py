"""What a type checker makes of a user's script."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qavg
from tests.manual import ROOT

SCRIPT = Path(__file__).with_name("typed_script.py")
OVERLOADED = (
    "rq csa jma screen qpcor lasso flqr threshold tar hinges stack auto caviar holdout backtest "
    "score compare crq"
)


def reported_by_mypy():
    """By line: a revealed type without its modules, or an error's code."""
    command = [sys.executable, "-m", "mypy", "--no-error-summary", str(SCRIPT)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert not done.stderr
    found = {}
    for line in done.stdout.splitlines():
        place, _, message = line.partition(": ")
        assert SCRIPT.name in place, line
        number = int(place.rpartition(":")[2])
        if revealed := re.fullmatch(r'note: Revealed type is "(.*)"', message):
            found.setdefault(number, re.sub(r"\w+\.", "", revealed[1]))
        elif error := re.fullmatch(r"error: .*\[([a-z-]+)\]", message):
            found[number] = f"error: {error[1]}"
    return found


def test_the_types_revealed_and_the_mistakes_found():
    for module in ("mypy", "pandas-stubs", "scipy-stubs"):
        pytest.importorskip(module, reason="it needs the dev extra")
    lines = enumerate(SCRIPT.read_text(encoding="utf-8").splitlines(), 1)
    expected = {number: line.partition("  # ")[2] for number, line in lines if "  # " in line}
    assert len(expected) > 40
    assert reported_by_mypy() == expected


@pytest.mark.parametrize("name", OVERLOADED.split())
def test_the_overloads_have_every_keyword_of_their_function(name):
    """mypy checks only the other way, that the function takes all of theirs."""
    function = getattr(qavg, name)
    module = sys.modules[function.__module__]
    nodes = ast.parse(inspect.getsource(module)).body
    *overloads, _ = [node for node in nodes if getattr(node, "name", "") == name]
    parameters = inspect.signature(function).parameters.values()
    own = {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert len(overloads) in (2, 3, 4)
    for overload in overloads:
        record = re.fullmatch(r"Unpack\[(\w+)\]", overload.args.kwarg.annotation.value)[1]
        keywords = getattr(module, record)
        spelled_out = [argument.arg for argument in overload.args.kwonlyargs]
        others = {key: p.annotation for key, p in own.items() if key not in spelled_out}
        assert keywords.__annotations__ == others
        assert keywords.__required_keys__ == {key for key, p in own.items() if p.default is p.empty}
