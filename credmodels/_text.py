"""Users' text stays text in whatever we write it into."""

import re

_LATEX = {
    **{each: "\\" + each for each in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
}
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?%?")


def for_latex(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(each, each) for each in text)


def for_csv(text: str) -> str:
    """Text that a spreadsheet will not run: an apostrophe goes before what looks like a formula."""
    # One that has an apostrophe already gets another, so that it reads back as it was.
    bare = text.lstrip("'")
    risky = bare.lstrip()[:1] in ("=", "+", "-", "@") or bare[:1] in ("\t", "\r")
    return "'" + text if risky and not _NUMBER.fullmatch(bare) else text


def from_csv(text: str) -> str:
    """The inverse of `for_csv`."""
    return text[1:] if text[:1] == "'" and for_csv(text[1:]) == text else text
