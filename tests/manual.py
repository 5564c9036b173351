"""Runs the code of a Markdown page. `python -m tests.manual` rewrites outputs and pictures.

The `python` blocks of a page run in order. A `text` block right after one is what it prints, and
a picture right after one is what it draws.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").rglob("*.md"))]
BLOCK = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n(?:\n*```text\n(?P<shown>(?:(?!```).)*)```\n)?"
    r"(?:\n*!\[[^\]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL,
)


def tidy(text):
    return "".join(line.rstrip() + "\n" for line in text.strip("\n").splitlines())


def run(page):
    """Yield each block's match and what it prints."""
    names = {"__name__": "manual"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        yield block, tidy(printed.getvalue())


def rewrite(page):
    text, pieces, done = page.read_text(encoding="utf-8"), [], 0
    for block, printed in run(page):
        if block["shown"] is not None:
            pieces += [text[done : block.start("shown")], printed]
            done = block.end("shown")
        if block["picture"]:
            plt.savefig(page.parent / block["picture"], dpi=90)
        plt.close("all")
    page.write_text("".join(pieces) + text[done:], encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:] or PAGES:
        rewrite(Path(name))
