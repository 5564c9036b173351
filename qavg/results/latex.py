"""Text for LaTeX, in a form that compiles without any package."""

import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
# The capitals that look like Latin ones have no command of their own.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHEMATICS = {
    chr(ord(first) + place): name
    for first, names in (("α", _GREEK), ("Α", _CAPITALS))
    for place, name in enumerate(names.split())
}
_MATHEMATICS |= {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx"}
_MATHEMATICS |= {"∞": "infty", "→": "rightarrow", "∆": "Delta", "µ": "mu", "∑": "sum", "√": "surd"}
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"}
_ESCAPES |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
}
_ESCAPES |= {
    symbol: f"$\\{name}$" if len(name) > 1 else name for symbol, name in _MATHEMATICS.items()
}
_ESCAPES |= {digit: f"$_{value}$" for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ESCAPES |= {digit: f"$^{value}$" for value, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_AS_THEY_ARE = "ßæÆøØœŒłŁı°§£€¥–—‘’“”…·"  # pdflatex knows these, and accented Latin letters
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_LAST_LATIN = "ž"


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    parts = unicodedata.normalize("NFD", character)
    letter, marks = parts[0], parts[1:]
    is_accented = letter.isascii() and character <= _LAST_LATIN and set(marks) <= set(_ACCENTS)
    if is_accented or character in _AS_THEY_ARE:
        return character
    # XeLaTeX and LuaLaTeX take any character. pdflatex would stop, so it shows the code point.
    return rf"\ifdefined\Umathcode {character}\else {{[}}U+{ord(character):04X}{{]}}\fi{{}}"
