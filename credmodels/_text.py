"""Escaping users' text, so that it stays text in LaTeX and in CSV files."""

import re

_LATEX_ESCAPES = {
    "#": r"\#",
    "$": r"\$",
    "%": r"\%",
    "&": r"\&",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?%?")


def for_latex(text: str) -> str:
    """Escape text so that LaTeX prints it as it stands."""
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    # A formula that has an apostrophe already gets another, so that it reads back as it was.
    bare = text.lstrip("'")
    may_run = bare.lstrip().startswith(("=", "+", "-", "@")) or bare.startswith(("\t", "\r"))
    if may_run and not _NUMBER.fullmatch(bare):
        return "'" + text
    return text


def from_csv(text: str) -> str:
    """Remove the apostrophe that `for_csv` would have added, and leave any other."""
    if text.startswith("'") and for_csv(text[1:]) == text:
        return text[1:]
    return text
