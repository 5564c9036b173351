"""Runs the code of a Markdown page. `python -m tests.manual` rewrites outputs and pictures.

The `python` blocks of a page run in order. A `text` block right after one is what it prints, and
a picture right after one is what it draws.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").rglob("*.md"))]
# These run in the folder QAVG_DATA, and are checked by `python -m validation beyond pages`.
NEEDING_DATA = {
    ROOT / "vignettes/tutorials/hub.md": [
        "flusight_2023_forecasts.csv.xz",
        "flusight_2023_truth.csv",
    ],
    ROOT / "vignettes/tutorials/growth-chart.md": ["SiChildren.csv.gz"],
    ROOT / "vignettes/methods/effects.md": [
        "pension.csv.gz",
        "men8385.csv.gz",
        "lalonde_psid.csv.gz",
        "nlsw88.csv.gz",
    ],
}
BLOCK = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n(?:\n*```text\n(?P<shown>(?:(?!```).)*)```\n)?"
    r"(?:\n*!\[[^\]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL,
)


def tidy(text):
    return "".join(line.rstrip() + "\n" for line in text.strip("\n").splitlines())


@contextlib.contextmanager
def working_in(folder):
    """Change to a folder and back. With None, a page may change its own."""
    before = Path.cwd()
    os.chdir(folder or before)
    try:
        yield
    finally:
        if folder:
            os.chdir(before)


def run(page):
    """Yield each block's match and what it prints."""
    names = {"__name__": "manual"}
    folder = os.environ["QAVG_DATA"] if page in NEEDING_DATA else None
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with working_in(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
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
        rewrite(Path(name).resolve())
