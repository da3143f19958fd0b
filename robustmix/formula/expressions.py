"""The Python expressions inside a formula, and the columns that they read."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Any

import patsy

from robustmix.formula.scope import BUILT_IN, NOT_FOUND, resolve
from robustmix.formula.tokens import Token, call_arguments, source
from robustmix.messages import listing, suggestion

_OPERATOR_WORDS = {"and", "or", "not", "if", "else", "for", "in", "is", "lambda"}
STACKED = "_stacked_"  # joins the columns of a matrix
_PLACEHOLDER = re.compile(r"_column(\d+)_")


@dataclass(frozen=True)
class Expression:
    """Code in which ``columns[i]`` is called ``_column{i}_``, so that any name will do.

    ``name`` is how the expression appears in parameter names, and ``outside`` holds whatever else
    it takes from the caller.
    """

    name: str
    code: str = field(compare=False)
    columns: tuple[str, ...] = field(compare=False)
    outside: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of_column(cls, column: str) -> Expression:
        return cls(column, placeholder(0), (column,))

    @property
    def is_column(self) -> bool:
        return self.code == placeholder(0)

    @property
    def is_matrix(self) -> bool:
        """Whether it is the bare name of a matrix, whose columns are called name[j]."""
        return self.code.startswith(STACKED) and self.columns[0] == f"{self.name}[0]"

    @property
    def smooths(self) -> int:
        """How often it calls our s(), and not a function of the caller's by that name."""
        if "s (" not in self.code or "s" in self.outside:
            return 0
        calls = (n.func for n in ast.walk(ast.parse(self.code)) if isinstance(n, ast.Call))
        return sum(isinstance(function, ast.Name) and function.id == "s" for function in calls)


def placeholder(position: int) -> str:
    return f"_column{position}_"


@dataclass(frozen=True)
class Reader:
    """Makes expressions from tokens, given the data's columns and the caller's variables."""

    columns: Collection[str]
    environment: Mapping[str, Any]

    def __call__(self, tokens: list[Token]) -> Expression:
        text = source(tokens)
        if any(token.text == "^" for token in tokens):
            power = text.replace("^", "**")
            advice = power if call_arguments(tokens, "I") else f"I({power})"
            raise ValueError(f"In {text!r}, '^' is not a power. Write {advice}.")
        if len(tokens) == 1 and tokens[0].kind != "string":
            word = text.strip("`")
            if (
                tokens[0].kind != "name"
                or word in self.columns
                or not self._column_in(word, "", "")
            ):
                return Expression.of_column(self._known(word))

        code, columns, spellings = self._with_placeholders(tokens)
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, RecursionError, MemoryError) as error:
            spaced = suggestion(text, self.columns)
            raise ValueError(
                f"The term {text!r} cannot be read.{spaced} Join terms with '+', and put a column "
                "name with spaces or symbols in `backticks`."
            ) from error
        name = _PLACEHOLDER.sub(lambda found: spellings[int(found[1])], patsy.EvalFactor(code).code)
        outside = self._outside(tree)
        if not columns and not outside:
            raise ValueError(f"The term {text!r} uses no column. Write names without quotes.")
        return Expression(name, *self._with_matrices(code, columns), outside)

    def _with_matrices(self, code: str, names: list[str]) -> tuple[str, tuple[str, ...]]:
        """Put each matrix's columns in its place."""
        columns: list[str] = []
        pieces = []
        for name in names:
            own = [name] if name in self.columns else self._matrix(name)
            places = ", ".join(placeholder(len(columns) + j) for j in range(len(own)))
            pieces.append(places if name in self.columns else f"{STACKED}([{places}])")
            columns += own
        return _PLACEHOLDER.sub(lambda found: pieces[int(found[1])], code), tuple(columns)

    def _matrix(self, name: str) -> list[str]:
        return list(takewhile(self.columns.__contains__, (f"{name}[{j}]" for j in count())))

    def _known(self, column: str) -> str:
        if column not in self.columns:
            raise ValueError(unknown_column(column, self.columns))
        return column

    def _with_placeholders(self, tokens: list[Token]) -> tuple[str, list[str], list[str]]:
        pieces: list[str] = []
        references: dict[tuple[str, str], str] = {}
        texts = ["", *(token.text for token in tokens), ""]
        position, local = 0, _local_names(tokens)
        while position < len(tokens):
            token, length = tokens[position], 1
            column, spelling, rest = None, token.text, ""
            quoted = call_arguments(tokens[position : position + 4], "Q")
            label = self._label(quoted[0][0]) if quoted and len(quoted[0]) == 1 else None
            if label is not None:
                column, length = self._known(label), 4
                spelling = f"Q({tokens[position + 2].text})"
            elif token.kind == "quoted":
                column = self._known(token.text.strip("`"))
            elif token.kind == "name" and position not in local:
                column = self._column_in(token.text, texts[position], texts[position + 2])
                if column is not None:
                    spelling, rest = column, token.text[len(column) :]
            if column is None:
                pieces.append(token.text)
            else:
                pieces.append(
                    references.setdefault((column, spelling), placeholder(len(references))) + rest
                )
            position += length
        return " ".join(pieces), [c for c, _ in references], [s for _, s in references]

    def _label(self, token: Token) -> str | None:
        """Return the text that Q() is given, as a string or in a variable."""
        label = self.environment.get(token.text)
        label = ast.literal_eval(token.text) if token.kind == "string" else label
        return label if isinstance(label, str) else None

    def _column_in(self, word: str, before: str, after: str) -> str | None:
        """Return the column that a dotted word starts with, as in ``my.x`` or ``x.abs``."""
        operand_expected = before in ("", *"(,=+-*/<>") and after in ("", *"),+-*/<>")
        if after == "=" or (word in _OPERATOR_WORDS and not operand_expected):
            return None
        parts = word.split(".")
        for length in range(len(parts) - (after == "("), 0, -1):
            column = ".".join(parts[:length])
            if (column in self.columns or self._matrix(column)) and not (
                length < len(parts) and column == "np"
            ):
                return column
        known = parts[0] in self.environment or parts[0] in BUILT_IN or keyword.iskeyword(parts[0])
        if len(parts) > 1 and parts[0] and not known and after != "(":
            self._known(word)
        return None

    def _outside(self, tree: ast.AST) -> dict[str, Any]:
        nodes = list(ast.walk(tree))
        called = {
            n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
        }
        local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        names = [n for n in nodes if isinstance(n, ast.Name) and not _PLACEHOLDER.fullmatch(n.id)]
        local |= {n.id for n in names if isinstance(n.ctx, ast.Store)}
        outside = {}
        for name in sorted({n.id for n in names} - local):
            value = resolve(name, self.environment, called=name in called)
            if value is NOT_FOUND:
                if name not in called:
                    self._known(name)
                raise ValueError(_unknown_function(name))
            if value is not BUILT_IN.get(name, NOT_FOUND):
                outside[name] = value
        return outside


def _local_names(tokens: list[Token]) -> set[int]:
    """Return the positions of the names that a lambda or a comprehension binds."""
    local = set()
    for start, keyword_token in enumerate(tokens):
        if keyword_token.text not in ("lambda", "for"):
            continue
        depth, is_lambda = keyword_token.depth, keyword_token.text == "lambda"
        inside = list(takewhile(lambda j: tokens[j].depth >= depth, range(start + 1, len(tokens))))  # noqa: B023
        bound = list(takewhile(lambda j: tokens[j].text not in (":", "in"), inside))
        bound = [j for j in bound if tokens[j].kind == "name" and tokens[j - 1].text != "="]
        after = [j for j in inside if bound and j > bound[-1]]
        level = [j for j in after if tokens[j].depth == depth]
        if is_lambda:
            colon = next((j for j in level if tokens[j].text == ":"), len(tokens))
            end = next((j for j in level if j > colon and tokens[j].text == ","), len(tokens))
            scope = [j for j in after if colon < j < end]
        else:  # what is looped over is outside the scope
            clause = next((j for j in level if tokens[j].text in ("if", "for")), len(tokens))
            before = takewhile(lambda j: tokens[j].depth >= depth, range(start - 1, -1, -1))  # noqa: B023
            scope = [*before, *(j for j in after if j > clause)]
        names = {tokens[j].text for j in bound}
        local |= {j for j in (*bound, *scope) if tokens[j].text.split(".")[0] in names}
    return local


def unknown_column(name: str, columns: Collection[str]) -> str:
    advice = suggestion(name, columns) or f" Its columns are {listing(columns) or 'none'}."
    if len(columns) == 1 and re.search(r"[;\t,]", next(iter(columns))):
        advice += " With one such column, the file was probably read with the wrong sep=."
    return f"The data has no column {name!r}.{advice}"


def _unknown_function(name: str) -> str:
    advice = {
        "offset": "offset(...) must be a term of its own, after the '~'.",
        "cbind": "cbind(successes, failures) must be the whole response.",
        "poly": "Write x + I(x**2), or a spline such as bs(x, df=4).",
        "ns": "A natural spline is cr(x, df=4, constraints='center').",
        "relevel": "Write C(x, Treatment('level')).",
    }.get(name, f"Define or import it before building the model.{suggestion(name, BUILT_IN)}")
    return f"The formula calls {name}(), which is not known here. {advice}"
