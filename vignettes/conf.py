"""Sphinx's settings: `sphinx-build -W vignettes build/manual` makes the manual a site.

The pages are written to be read in the repository too, so the site adapts their links.
"""

import importlib
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import qavg

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = ("qavg", "qavg.datasets", "qavg.sklearn", "qavg.r", "qavg.exceptions")
FROM_THE_ROOT = {"index": "README.md", "changelog": "CHANGELOG.md"}  # by the page that shows each
MATH_STYLE = "overflow-y: hidden; padding: 0.3em 0"  # or a tall formula gets a scroll bar

project = "qavg"
release = qavg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["site"]
exclude_patterns = ["site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types, in words
autosummary_ignore_module_all = False
napoleon_use_ivar = True
napoleon_use_param = False  # or "formula, data" would have its text twice
napoleon_use_rtype = False
smartquotes = False

html_theme = "furo"
html_title = f"qavg {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
toc_object_entries_show_parents = "hide"


def adapt(app: Sphinx, page: str, source: list[str]) -> None:
    if page in FROM_THE_ROOT:
        source[0] = _from_the_root(FROM_THE_ROOT[page]) + _directives_of(source[0])
    for own, name in FROM_THE_ROOT.items():
        source[0] = source[0].replace(f"../{name}", f"{own}.md")


def _from_the_root(name: str) -> str:
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../vignettes/", "](")


def _directives_of(page: str) -> str:
    return "\n" + "\n".join(re.findall(r"```\{.*?```", page, re.DOTALL))


def list_the_api(app: Sphinx) -> None:
    """A table for each public module, from which autosummary makes a page for each name."""
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    for name in PUBLIC_MODULES:
        module = importlib.import_module(name)
        members = [own for own in module.__all__ if callable(getattr(module, own))]
        members.sort(key=lambda own: own[0].isupper())  # functions first
        lines = [name, "=" * len(name), "", f".. automodule:: {name}", "", ".. autosummary::"]
        lines += ["   :toctree:", "   :nosignatures:", "", *(f"   {own}" for own in members)]
        (folder / f"{name}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def as_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset it themselves, so the site needs no script from elsewhere."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    translator.body.append(mathml.replace("<math ", f'<math style="{MATH_STYLE}" ', 1))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("config-inited", lambda app, config: list_the_api(app))
    app.connect("source-read", adapt)
