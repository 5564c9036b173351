"""A report in Markdown, printed as it grows."""

import os
from pathlib import Path

import pandas as pd

OUTPUT = Path(__file__).parent / "output"


class Unavailable(Exception):
    """Something that a check needs is missing. This is an error, never a skip."""


class Report:
    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: list[str] = []
        self.failures: list[str] = []

    def text(self, text: str) -> None:
        self.lines.append(text)
        print(text + "\n", flush=True)

    def heading(self, text: str) -> None:
        self.text(f"## {text}")

    def table(self, frame: pd.DataFrame, number: str = ".4g") -> None:
        """A frame's columns, without its index; floats get the format `number`."""
        rows = [[str(name) for name in frame.columns]] + [
            [format(v, number) if isinstance(v, float) else str(v) for v in row]
            for row in frame.itertuples(index=False)
        ]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        self.text("\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows))

    def check(self, passed: bool, claim: str) -> None:
        """Record a claim, which should give the figure and its limit."""
        self.text(f"- {'ok' if passed else 'FAILED'}: {claim}")
        self.failures += [] if passed else [f"{self.name}: {claim}"]

    def path(self, name: str) -> Path:
        """Where to save a picture or other file."""
        OUTPUT.mkdir(exist_ok=True)
        return OUTPUT / name

    def save(self) -> None:
        self.path(f"{self.name}.md").write_text("\n\n".join(self.lines) + "\n", encoding="utf-8")


def data_file(name: str) -> Path:
    """A file in the folder that QAVG_DATA names."""
    path = Path(os.environ.get("QAVG_DATA", "")) / name
    if not path.is_file():
        raise Unavailable(
            f"{name} is not in the folder named by QAVG_DATA. "
            "vignettes/evidence/reproducing.md says where it comes from and what its layout is."
        )
    return path
