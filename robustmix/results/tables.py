"""A report of facts and titled tables, as text, HTML, LaTeX or CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LEAST_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


@dataclass(frozen=True)
class Section:
    """Rows of a name and cells, under a heading."""

    heading: str
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Report:
    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    @property
    def _remarks(self) -> list[str]:
        return [*(f"Warning: {warning}" for warning in self.warnings), *self.notes]

    def as_text(self) -> str:
        rows = [self.header, *(row for section in self.sections for row in section.rows)]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        widths = [widths[0] - 2, *(max(width, 9) for width in widths[1:])]
        widths[0] += max(_LEAST_WIDTH - sum(widths), 0)
        width, indent = sum(widths), max(len(name) for name, _ in self.facts) + 3

        def line(row: Sequence[str]) -> str:
            cells = (cell.rjust(size) for cell, size in zip(row[1:], widths[1:], strict=True))
            return (row[0].ljust(widths[0]) + "".join(cells)).rstrip()

        def wrap(text: str, lead: str = "") -> str:
            return textwrap.fill(
                text,
                width,
                initial_indent=lead,
                subsequent_indent=" " * len(lead),
                break_long_words=False,
                break_on_hyphens=False,
            )

        lines = [self.title, "=" * width]
        lines += [wrap(value, f"{name}:".ljust(indent)) for name, value in self.facts]
        for section in self.sections:
            lines += ["", wrap(section.heading), "-" * width, line(self.header)]
            lines += map(line, section.rows)
        lines += ["=" * width, *(wrap(warning, "Warning: ") for warning in self.warnings)]
        return "\n".join([*lines, *self.notes])

    def as_html(self) -> str:
        def cell(tag: str, text: str, align: str = "left", span: int = 1) -> str:
            return f'<{tag} colspan="{span}" style="text-align:{align}">{html.escape(text)}</{tag}>'

        def line(row: Sequence[str], tag: str) -> str:
            return cell("th", row[0]) + "".join(cell(tag, text, "right") for text in row[1:])

        count = len(self.header)
        rows = [cell("th", name) + cell("td", value, span=count - 1) for name, value in self.facts]
        for section in self.sections:
            rows += [cell("th", section.heading, span=count), line(self.header, "th")]
            rows += [line(row, "td") for row in section.rows]
        rows += [cell("td", remark, span=count) for remark in self._remarks]
        body = "\n".join(f"<tr>{row}</tr>" for row in rows)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f'<table class="simpletable">\n{caption}\n{body}\n</table>'

    def as_latex(self) -> str:
        count = len(self.header)

        def line(row: Sequence[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"

        def across(text: str, style: str = "") -> str:
            paragraph = rf"{{p{{0.9\linewidth}}}}{{{style}{text.translate(_LATEX)}}}"
            return rf"\multicolumn{{{count}}}{paragraph} \\"

        lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\hline"]
        lines += [across(self.title, r"\bfseries "), *(across(f"{k}: {v}") for k, v in self.facts)]
        for section in self.sections:
            lines += [r"\hline", across(section.heading, r"\itshape "), line(self.header)]
            lines += map(line, section.rows)
        lines += [r"\hline", *map(across, self._remarks)]
        return "\n".join([*lines, r"\end{tabular}"])

    def as_csv(self) -> str:
        rows = [row for section in self.sections for row in section.rows]
        file = io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_inert, row) for row in [[self.title], *self.facts, self.header])
        writer.writerows([_inert(name), *cells] for name, *cells in rows)
        writer.writerows([_inert(remark)] for remark in self._remarks)
        return file.getvalue()


def _inert(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    text = text.replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def number(value: float) -> str:
    """Format an estimate so that it never looks like zero when it is not."""
    if not np.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"
