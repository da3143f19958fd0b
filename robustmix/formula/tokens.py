"""Cutting a formula into words and symbols."""

import re
from dataclasses import dataclass
from itertools import pairwise

LONGEST_FORMULA = 20_000
DEEPEST_BRACKETS = 50

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_NAME_PART = r"(?:\w|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""
    (?P<space>\s+)
    | (?P<string>[rRuU]?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"))
    | (?P<quoted>`[^`]+`)
    | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<name>\.?{_LETTER}{_NAME_PART}*(?:\.{_NAME_PART}+)*)
    | (?P<symbol>\*\*|//|<<|>>|[<>=!]=|%in%|[-+*/:~|^&%@<>=,.()\[\]{{}}])
    """,
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A piece of a formula. A bracket has the depth of what surrounds it."""

    kind: str
    text: str
    depth: int
    start: int


def tokenise(formula: str) -> list[Token]:
    if not isinstance(formula, str):
        raise ValueError(
            f"The formula must be text such as 'y ~ x | z', not a {type(formula).__name__}. "
            "The formula comes first and the data second."
        )
    if len(formula) > LONGEST_FORMULA:
        raise ValueError(
            f"The formula has {len(formula):,} characters; the limit is {LONGEST_FORMULA:,}. "
            "Write '.' for all other columns."
        )
    tokens: list[Token] = []
    expected: list[str] = []
    position = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            raise ValueError(
                f"The formula cannot be read from {formula[position : position + 20]!r} on. "
                "Close every quote, and put a column name with odd characters in `backticks`."
            )
        text = match.group()
        if text in _CLOSERS.values() and (not expected or expected.pop() != text):
            raise ValueError(f"The {text!r} after {formula[:position][-20:]!r} closes nothing.")
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), text, len(expected), position))
        if text in _CLOSERS:
            expected.append(_CLOSERS[text])
        if len(expected) > DEEPEST_BRACKETS:
            raise ValueError(
                f"The formula's brackets nest more than {DEEPEST_BRACKETS} deep. "
                "Compute the term as a column of the data."
            )
        position = match.end()
    if expected:
        raise ValueError(f"The formula lacks a closing {expected[-1]!r}.")
    return tokens


def split(tokens: list[Token], symbol: str, depth: int = 0) -> list[list[Token]]:
    """Split at a symbol wherever it stands outside brackets."""
    pieces: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == symbol and token.depth == depth:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def call_arguments(tokens: list[Token], function: str) -> list[list[Token]] | None:
    """Return the arguments, if the tokens are one call of ``function``."""
    if [token.text for token in tokens[:2]] != [function, "("]:
        return None
    inside, depth = tokens[2:-1], tokens[0].depth
    if any(token.depth == depth for token in inside):
        return None
    return split(inside, ",", depth + 1)


def source(tokens: list[Token]) -> str:
    """Return the text that the tokens came from."""
    gaps = [b.start > a.start + len(a.text) for a, b in pairwise(tokens)]
    return "".join(t.text + " " * gap for t, gap in zip(tokens, [*gaps, False], strict=False))
