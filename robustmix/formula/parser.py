"""The algebra of terms: patsy's operators, with '|', '.', offset(), cbind() and random terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from robustmix.exceptions import DataWarning
from robustmix.formula.expressions import Expression, Reader, placeholder
from robustmix.formula.tokens import Token, call_arguments, source, split
from robustmix.messages import warn
from robustmix.numerics.design import MOST_COLUMNS

_MOST_FACTORS = 10  # coding an interaction takes time exponential in its factors
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Side:
    """The terms of one linear predictor. ``intercept`` is None until a 0 or a 1 is met.

    Terms ``beside`` these belong to the same predictor, and so affect how factors are coded. A
    whole side of a formula has its ``random`` terms apart, and the ``text`` of the others.
    """

    terms: tuple[Term, ...] = ()
    offsets: tuple[Expression, ...] = ()
    intercept: bool | None = None
    beside: Side | None = None
    random: tuple[RandomSide, ...] = ()
    text: str = ""

    def expressions(self) -> list[Expression]:
        return [factor for term in self.terms for factor in term] + list(self.offsets)


@dataclass(frozen=True)
class RandomSide:
    """A term (effects | grouping), whose groups are the combinations of some ``columns``."""

    effects: Side
    columns: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Parsed:
    """A response (two expressions for cbind) and the sides of the bar, with their text."""

    response_name: str
    response: tuple[Expression, ...]
    sides: tuple[Side, ...]
    side_texts: tuple[str, ...]
    shared: Side | None = None


def parse(
    tokens: list[Token], reader: Reader, dot_columns: Collection[str], *, takes_penalised: bool
) -> Parsed:
    """Parse a whole formula. '.' means the ``dot_columns`` that have no other role in it."""
    halves = split(tokens, "~")
    if len(halves) != 2 or not all(halves):
        raise ValueError(
            f"The formula {source(tokens)!r} needs one '~', with the response before it and the "
            "terms after it, as in 'y ~ x' or 'y ~ 1'."
        )
    pieces = split(halves[1], "|")
    if len(pieces) > 2:
        raise ValueError("A formula has at most one '|'. Write 'y ~ x1 + x2 | z1 + z2'.")
    response = _response(halves[0], reader)
    fixed, bracketed = zip(
        *(_without_random(own) if takes_penalised else (own, []) for own in pieces), strict=True
    )
    random = [
        tuple(dict.fromkeys(term for own in found for term in _random(own, reader)))
        for found in bracketed
    ]
    dot = []
    if any(token.text == "." for token in halves[1]):
        offsets = [offset for piece in fixed for offset in parse_side(piece, reader, None).offsets]
        taken = {column for expression in (*response, *offsets) for column in expression.columns}
        taken |= {column for own in random for term in own for column in term.columns}
        dot = [column for column in dot_columns if column not in taken]
    sides = tuple(
        replace(parse_side(piece, reader, dot), random=own, text=source(piece))
        for piece, own in zip(fixed, random, strict=True)
    )
    name = response[0].name if len(response) == 1 else source(halves[0])
    return Parsed(name, response, sides, tuple(source(piece) for piece in pieces))


def parse_side(tokens: list[Token], reader: Reader, dot: list[str] | None) -> Side:
    """Parse one linear predictor. With ``dot`` None this is a quiet rehearsal, without '.'."""
    if not tokens:
        raise ValueError("One side of the formula's '|' is empty. Write 1 for a constant.")
    parser = _Parser(tokens, reader, dot)
    side = parser.expression()
    parser.expect_end()
    return side


def _without_random(tokens: list[Token]) -> tuple[list[Token], list[list[Token]]]:
    """Take out each bracket with a bar that is added to the rest. Return both, unbracketed."""
    rest: list[Token] = []
    found, position = [], 0
    while position < len(tokens):
        end = next((j for j in range(position + 1, len(tokens)) if not tokens[j].depth), position)
        inside, after = (
            tokens[position + 1 : end],
            [token.text for token in tokens[end + 1 : end + 2]],
        )
        is_added = (not rest or rest[-1].text == "+") and after in ([], ["+"], ["-"])
        if tokens[position].text == "(" and is_added and len(split(inside, "|", 1)) > 1:
            found.append(inside)
            rest, position = (
                rest[:-1],
                end + 1 + (not rest and after == ["+"] and end + 2 < len(tokens)),
            )
        else:
            rest.append(tokens[position])
            position = max(end, position + 1)
            rest += inside
    if found and (not rest or rest[0].text == "-"):
        rest.insert(0, Token("number", "1", 0, -2))
    return rest, found


def _random(tokens: list[Token], reader: Reader) -> list[RandomSide]:
    """Parse the inside of (effects | grouping), where a/b stands for the groupings a and a:b."""
    text, (left, *middle, right) = f"({source(tokens)})", split(tokens, "|", 1)
    if middle not in ([], [[]]) or not left or not right or any(t.text == "." for t in tokens):
        raise ValueError(
            f"The random term {text} cannot be read. Write its effects, one bar or two, and its "
            "grouping, as in (1 | site) or (1 + x || site)."
        )
    effects, grouping = (
        replace(parse_side(left, reader, []), text=source(left)),
        parse_side(right, reader, []),
    )
    if effects.offsets or (effects.intercept is False and not effects.terms):
        raise ValueError(
            f"The random term {text} needs 1 or covariates before its bar, and no offset."
        )
    names = [factor.name for factor in grouping.expressions() if not _is_grouping(factor)]
    if names or grouping.offsets or not grouping.terms or grouping.intercept is not None:
        raise ValueError(
            f"After its bar, {text} needs a column that says which group a row is in, or several "
            "joined by ':' or '/'. Compute any other grouping as a column."
        )
    return [
        RandomSide(effects, tuple(f.columns[0] for f in term), not middle)
        for term in grouping.terms
    ]


def _is_grouping(factor: Expression) -> bool:
    spellings = {f"{function}({placeholder(0)})" for function in ("C", "factor")}
    return factor.is_column or factor.code.replace(" ", "") in spellings


def _response(tokens: list[Token], reader: Reader) -> tuple[Expression, ...]:
    arguments = call_arguments(tokens, "cbind")
    if arguments is not None:
        if len(arguments) != 2 or not all(arguments):
            raise ValueError("cbind() takes two columns: cbind(successes, failures).")
        return tuple(reader(argument) for argument in arguments)
    if any(token.depth == 0 and token.text in (*_PRECEDENCE, "|") for token in tokens):
        text = source(tokens)
        raise ValueError(
            f"The response {text!r} is more than one column. Write I({text}) for arithmetic, "
            "cbind(successes, failures) for a binomial, or `backticks` around an odd name."
        )
    return (reader(tokens),)


class _Parser:
    def __init__(self, tokens: list[Token], reader: Reader, dot: list[str] | None) -> None:
        self._tokens, self._reader, self._dot = tokens, reader, dot
        self._position = 0

    def _next_text(self) -> str:
        return self._tokens[self._position].text if self._position < len(self._tokens) else ""

    def _context(self) -> str:
        return source(self._tokens[max(self._position - 6, 0) : self._position + 3])

    def expect_end(self, closer: str = "") -> None:
        if self._next_text() != closer:
            raise ValueError(
                f"The formula lacks an operator near {self._context()!r}. Join terms with '+', and "
                "put arithmetic or comparisons inside I()."
            )
        self._position += 1

    def expression(self, least: int = 1) -> Side:
        left = self._operand()
        while _PRECEDENCE.get(self._next_text(), 0) >= least:
            operator = self._next_text()
            self._position += 1
            if operator == "**":
                left = self._power(left)
            else:
                left = _combine(operator, left, self.expression(_PRECEDENCE[operator] + 1))
        return left

    def _power(self, base: Side) -> Side:
        exponent = self._next_text()
        if not exponent.isdecimal() or not 0 < len(exponent.lstrip("0")) < 9:
            raise ValueError(
                f"'**' near {self._context()!r} makes interactions and needs a positive whole "
                "number. For a power of a number write I(x**2)."
            )
        self._position += 1
        if len(base.terms) == 1 and self._dot is not None:
            name = ":".join(factor.name for factor in base.terms[0])
            message = f"In a formula {name}**{exponent} is just {name}. For the power, write "
            warn(f"{message}I({name}**{exponent}).", DataWarning)
        result = base
        for _ in range(min(int(exponent), len(base.terms)) - 1):
            result = _combine("*", result, base)
        return result

    def _operand(self) -> Side:
        text = self._next_text()
        if text in ("+", "-") and self._position + 1 < len(self._tokens):
            self._position += 1
            if self._next_text() not in ("+", "-"):
                operand = self.expression(2)
                if text == "-" and (operand.terms or operand.offsets):
                    raise ValueError(
                        f"The '-' near {self._context()!r} has nothing to remove from."
                    )
                return _combine(text, Side(), operand)
        if text == "(":
            self._position += 1
            inner = self.expression()
            self.expect_end(")")
            if self._next_text() == "^":
                raise ValueError(
                    "'^' is not an operator here. For interactions write (a + b)**2, and for a "
                    "power I((a + b)**2)."
                )
            return inner
        if text in ("", ")", *_PRECEDENCE):
            raise ValueError(f"The formula lacks a term near {self._context()!r}.")
        return self._factor(self._take_factor())

    def _take_factor(self) -> list[Token]:
        start, depth = self._position, self._tokens[self._position].depth
        for token in self._tokens[start:]:
            if token.depth < depth or (token.depth == depth and token.text in _PRECEDENCE):
                break
            if token.depth == depth and token.text == "|":
                raise ValueError(
                    f"A '|' inside brackets (near {self._context()!r}) asks for a random effect. "
                    "Those are terms of their own, as in 'y ~ x + (1 | id)', in the formula of "
                    "glm(), zeroinfl() or hurdle(). Other models take groups='id', or C(id) for "
                    "fixed effects. The bar between two parts takes no brackets."
                )
            if token.text == "%in%":
                raise ValueError("Write a:b for 'b %in% a', or I(x.isin([...])) for membership.")
            self._position += 1
        return self._tokens[start : self._position]

    def _factor(self, tokens: list[Token]) -> Side:
        text = source(tokens)
        if text == ".":
            return Side(_distinct((Expression.of_column(column),) for column in self._dot or ()))
        if text in ("0", "1"):
            return Side(intercept=text == "1")
        if len(tokens) == 1 and tokens[0].kind == "number":
            raise ValueError(
                f"The number {text} is no term; only 0 and 1 are. Put arithmetic inside I(), "
                "and a column called so in `backticks`."
            )
        arguments = call_arguments(tokens, "offset")
        if arguments is None:
            return Side(((self._reader(tokens),),))
        if len(arguments) != 1 or not arguments[0]:
            raise ValueError("offset() takes one expression, as in offset(log(months)).")
        return Side(offsets=(self._reader(arguments[0]),))


def _combine(operator: str, left: Side, right: Side) -> Side:
    # As in patsy, the 0 in x + (z + 0) stays inside its brackets.
    silent = right.intercept is None or (right.terms and not right.intercept)
    if operator == "+":
        intercept = left.intercept if silent else right.intercept
        offsets = tuple(dict.fromkeys(left.offsets + right.offsets))
        return Side(_distinct(left.terms + right.terms), offsets, intercept)
    if operator == "-":
        removed = {frozenset(term) for term in right.terms}
        return Side(
            tuple(term for term in left.terms if frozenset(term) not in removed),
            tuple(offset for offset in left.offsets if offset not in right.offsets),
            left.intercept if silent else not right.intercept,
        )
    if left.offsets or right.offsets or left.intercept or right.intercept:
        raise ValueError(
            f"Neither 1 nor an offset can stand beside {operator!r}, which makes interactions. "
            "For arithmetic write I(...)."
        )
    outer = left.terms
    if operator == "/":
        outer = (tuple(factor for term in left.terms for factor in term),)
    crossed = _distinct(tuple(dict.fromkeys(a + b)) for a in outer for b in right.terms)
    kept = {"*": left.terms + right.terms, "/": left.terms, ":": ()}[operator]
    return Side(_distinct(kept + crossed))


def _distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    seen: dict[frozenset[Expression], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MOST_COLUMNS or len(term) > _MOST_FACTORS:
            raise ValueError(
                f"The formula expands to over {MOST_COLUMNS:,} columns, or to an interaction of "
                f"over {_MOST_FACTORS} factors. Use fewer terms, or lower interactions."
            )
    return tuple(seen.values())
