"""lme4's terms for random effects, such as ``(1 | district/postcode)``."""

import re
from typing import NamedTuple

from ..errors import DataError

_TOKENS = r"""'[^']*'|"[^"]*"|[\w.]*\(|."""


class Bar(NamedTuple):
    """What varies, and by which columns, from the outermost to the innermost."""

    terms: str
    groups: list[str]


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula without its bar terms, and those. Inside a call, ``|`` is Python's operator."""
    kept, bars, opened = [""], list[Bar](), list[str]()
    for token in re.findall(_TOKENS, formula, flags=re.DOTALL):
        if token.endswith("(") and token[0] not in "'\"":
            opened.append(token)
            kept.append("")
        elif token == ")" and opened:
            start, inside = opened.pop(), kept.pop()
            if "\0" in inside and not opened and re.search(r"[~+]\s*$", kept[-1]):
                bars.append(_bar(*inside.split("\0", 1)))
                kept[-1] += "\1"
            else:
                kept[-1] += f"{start}{inside})"
        else:
            kept[-1] += "\0" if token == "|" and all(each == "(" for each in opened) else token
    if opened:
        return formula, []
    rest = re.sub(r"\+\s*\x01(?=\s*([+-]|$))", "", kept[0])
    rest = re.sub(r"(?<=~)\s*\x01(?=\s*([+-]|$))", " 1", rest)
    if "\0" in rest or "\1" in rest:
        raise DataError("A random effect is a term of its own in brackets, as in + (1 | policy).")
    return rest, bars


def _bar(terms: str, groups: str) -> Bar:
    names = [re.sub(r"""Q\(["'](.*?)["']\)|\s+""", r"\1", each) for each in groups.split("/")]
    if "\0" in groups or not all(names):
        raise DataError("Write a random effect as (1 | policy), or as (1 | district/postcode).")
    return Bar(terms.strip(), names)
