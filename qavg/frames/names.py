"""How a column's name is written in a formula."""

import re

# The words that a formula reads as constants, and not as names.
WORDS: dict[str, bool | None] = {
    "TRUE": True,
    "True": True,
    "FALSE": False,
    "False": False,
    "NULL": None,
    "None": None,
}


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in WORDS:
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
